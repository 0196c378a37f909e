"""Tracks the images in the state folder, and evicts the least recently used when the disk is short."""

import asyncio
import time
from collections.abc import Mapping

import structlog

from traforetto.worker.drivers.base import Driver
from traforetto.worker.errors import DriverError
from traforetto.worker.storage.disk import DiskLedger, ImageId

log = structlog.get_logger()


class ImageCache:
    def __init__(self, drivers: Mapping[str, Driver], ledger: DiskLedger) -> None:
        self._drivers = {
            name: driver for name, driver in drivers.items() if driver.capabilities.caches_images
        }
        self._ledger = ledger
        self._sizes: dict[ImageId, int] = {}
        self._used_at: dict[ImageId, float] = {}
        self._lock = asyncio.Lock()  # or a listing could bring back an image that is being evicted

    def has(self, image: ImageId) -> bool:
        """Whether the image is cached. A driver that keeps its images elsewhere is taken to have them."""
        return image in self._sizes or image[0] not in self._drivers

    def touch(self, image: ImageId) -> None:
        if image in self._used_at:
            self._used_at[image] = time.time()

    async def refresh(self) -> None:
        async with self._lock:
            found = {
                (name, image.version): image
                for name, driver in self._drivers.items()
                for image in await driver.cached_images()
            }
            self._sizes = {image: cached.size_bytes for image, cached in found.items()}
            self._used_at = {image: cached.used_at for image, cached in found.items()}
            self._ledger.set_images(self._sizes)

    async def evict_excess(self) -> None:
        while self._ledger.excess_bytes > 0:
            async with self._lock:
                unused = [image for image in self._sizes if not self._ledger.in_use(image)]
                if not unused or self._ledger.excess_bytes <= 0:
                    return
                name, version = oldest = min(unused, key=self._used_at.__getitem__)
                size = self._sizes.pop(oldest)
                del self._used_at[oldest]
                try:
                    await self._drivers[name].evict_image(version)
                    log.info("image_evicted", virtualization=name, image_version=version, size_bytes=size)
                except (DriverError, OSError) as error:
                    log.warning("image_not_evicted", image_version=version, reason=str(error))
                finally:
                    self._ledger.set_images(self._sizes)
