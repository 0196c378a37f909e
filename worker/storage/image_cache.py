"""The images in the state folder, of which those unused for longest go when the disk is short."""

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
        self._reading = asyncio.Lock()
        self._evicting = asyncio.Lock()
        self._evictions = 0

    def has(self, image: ImageId) -> bool:
        """A driver that keeps its images elsewhere is taken to have them."""
        return image in self._sizes or image[0] not in self._drivers

    def touch(self, image: ImageId) -> None:
        if image in self._used_at:
            self._used_at[image] = time.time()

    async def refresh(self) -> None:
        async with self._reading:
            while True:
                evictions = self._evictions
                found = {
                    (name, image.version): image
                    for name, driver in self._drivers.items()
                    for image in await driver.cached_images()
                }
                if evictions == self._evictions:
                    break
            self._sizes = {image: facts.size_bytes for image, facts in found.items()}
            self._used_at = {image: facts.used_at for image, facts in found.items()}
            self._ledger.set_images(self._sizes)

    async def make_room(self) -> None:
        async with self._evicting:
            while self._ledger.excess_bytes > 0:
                unused = [image for image in self._sizes if not self._ledger.in_use(image)]
                if not unused:
                    return
                name, version = oldest = min(unused, key=self._used_at.__getitem__)
                size = self._sizes.pop(oldest)
                del self._used_at[oldest]
                self._evictions += 1
                try:
                    await self._drivers[name].evict_image(version)
                    log.info("image_evicted", virtualization=name, image_version=version, size_bytes=size)
                except (DriverError, OSError) as error:
                    log.warning("image_not_evicted", image_version=version, reason=str(error))
                finally:
                    self._ledger.set_images(self._sizes)
