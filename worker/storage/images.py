"""The images on this worker: their cache, and turning a name into a version, with pulls shared between clients."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from functools import partial

import structlog
from cachetools import FIFOCache

from traforetto.common.api.errors import ApiError
from traforetto.common.api.storage import SAVED
from traforetto.common.fairness.shares import within_share
from traforetto.common.protocol.pools import PoolKey
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import ClaimDisk, Driver
from traforetto.worker.drivers.steps import driver_step
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.disk import DiskLedger, ImageId
from traforetto.worker.storage.saved.images import SavedImages
from traforetto.worker.storage.sources import ResolvedImage

_MAX_NAMES = 256
_Name = tuple[str, str]  # a driver's, and the image's as callers give it
log = structlog.get_logger()


class ImageCache:
    """Tracks the images in the state folder, and evicts the least recently used when the disk is short."""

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


@dataclass(eq=False)
class _Lookup:
    """One call of a driver's `resolve`, shared by all who wait for it. Few turn into a pull."""

    name: _Name
    client_id: str  # who is charged
    task: asyncio.Task[ResolvedImage] = field(init=False)
    waiters: list[str] = field(default_factory=list)
    pulling: bool = False


@dataclass(eq=False, repr=False)
class ImageResolver:
    _settings: HostSettings
    _drivers: Mapping[str, Driver]
    _cache: ImageCache
    _saved: SavedImages
    _ledger: DiskLedger
    _tasks: Tasks
    _metrics: WorkerMetrics

    def __post_init__(self) -> None:
        self._versions: FIFOCache[_Name, str] = FIFOCache(_MAX_NAMES)
        self._lookups: dict[_Name, _Lookup] = {}
        self._pulls: Counter[str] = Counter()
        self._changed = asyncio.Event()

    def cached(self, virtualization: str) -> list[str]:
        return [
            image
            for (of, image), version in self._versions.items()
            if of == virtualization and self._cache.has((of, version))
        ]

    async def resolve(self, key: PoolKey, client_id: str) -> ResolvedImage:
        """Find the image's current version. A pull whose callers have left goes on, until its client needs another."""
        name = (key.virtualization, key.image)
        if self._saved.belongs_to_another(key.image, client_id):
            raise ApiError("image_unavailable", f"image: you have no {key.image}")
        while True:
            if (lookup := self._lookups.get(name)) is None or lookup.task.done():
                lookup = self._lookups[name] = _Lookup(name, client_id)
                lookup.task = self._tasks.spawn(self._look_up(lookup))
            lookup.waiters.append(client_id)
            self._notify()
            try:
                return await asyncio.shield(lookup.task)
            except ApiError as error:
                if error.code != "disk_full" or lookup.client_id == client_id:
                    raise  # otherwise it was another client's share that ran out
            finally:
                lookup.waiters.remove(client_id)
                if not lookup.waiters and not lookup.pulling:
                    self._give_up(lookup)

    async def _look_up(self, lookup: _Lookup) -> ResolvedImage:
        virtualization, image = lookup.name
        permit = partial(self._permit, lookup)
        try:
            async with driver_step("fetch the image", self._settings.pull_timeout_seconds):
                if image.startswith(SAVED):
                    self._metrics.image_resolved(image)
                    return await self._saved.resolve(virtualization, image, lookup.client_id, permit)
                version = await self._drivers[virtualization].resolve(image, permit)
                if not self._cache.has((virtualization, version)):
                    await self._cache.refresh()
        finally:
            self._forget(lookup)
        self._cache.touch((virtualization, version))
        if lookup.name not in self._versions:
            self._metrics.image_resolved(image)
        self._versions[lookup.name] = version
        return ResolvedImage(version)

    @asynccontextmanager
    async def _permit(self, lookup: _Lookup) -> AsyncIterator[ClaimDisk]:
        # Quotas count the creates that wait, so no client may have more pulls than those.
        own = [other for other in self._lookups.values() if other.client_id == lookup.client_id]
        abandoned = [other for other in own if not other.waiters]
        for other in abandoned:
            self._give_up(other)
        if abandoned:
            await asyncio.wait([other.task for other in abandoned])
        while (client_id := self._next_with_a_turn(lookup)) is None:
            await self._changed.wait()
        lookup.client_id, lookup.pulling = client_id, True
        self._pulls[client_id] += 1
        try:
            with closing(self._ledger.open(client_id)) as account:

                async def claim(size: int) -> None:
                    try:
                        account.claim(size)
                    except ApiError as error:
                        raise DiskShortageError(error.message) from None
                    await self._cache.evict_excess()

                yield claim
        finally:
            self._pulls -= Counter([client_id])
            self._notify()

    def _next_with_a_turn(self, lookup: _Lookup) -> str | None:
        free = self._settings.concurrent_pulls - self._pulls.total()
        askers = lookup.waiters or [lookup.client_id]
        return next((client_id for client_id in askers if within_share(self._pulls[client_id], free)), None)

    def _give_up(self, lookup: _Lookup) -> None:
        self._forget(lookup)
        lookup.task.cancel()

    def _forget(self, lookup: _Lookup) -> None:
        if self._lookups.get(lookup.name) is lookup:
            del self._lookups[lookup.name]

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()
