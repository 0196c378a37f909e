"""Wires up the warm pool, storage and egress, and gives a ready guest for a create or a fork."""

import asyncio
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from traforetto.common.api.models import StartType
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import Driver
from traforetto.worker.egress.dialer import Dialer
from traforetto.worker.egress.proxy import EgressProxy
from traforetto.worker.egress.upstream import UpstreamProxy
from traforetto.worker.errors import DriverError
from traforetto.worker.host.trees import TRANSFERS
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.pool.capacity import Capacity
from traforetto.worker.pool.disk_watch import DiskWatch, file_system_of
from traforetto.worker.pool.guest import Guest
from traforetto.worker.pool.guests import Guests
from traforetto.worker.pool.host_resources import offered_capacity
from traforetto.worker.pool.warm_pool import WarmPool
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import DiskLedger
from traforetto.worker.storage.images import ImageCache, ImageResolver
from traforetto.worker.storage.saved.images import SavedImages
from traforetto.worker.storage.saved.layers import Layers
from traforetto.worker.storage.saved.sharing import RegistrySync
from traforetto.worker.storage.sources import FreshImage, ResolvedImage, Source, UsedDisk
from traforetto.worker.storage.volume_store import VolumeStore
from traforetto.worker.storage.volumes import WorkerVolumes

_CACHE_CHECK_SECONDS = 0.25
_CHECKS_BETWEEN_REFRESHES = 40  # drivers also fetch and drop images by themselves
_CHECKS_BETWEEN_TRIMS = 4
_DESTROY_ON_EXIT_SECONDS = 60


class GuestSupply:
    def __init__(
        self,
        settings: HostSettings,
        state_dir: Path,
        drivers: Mapping[str, Driver],
        store: WorkerStore,
        tasks: Tasks,
        metrics: WorkerMetrics,
        on_change: Callable[[], None],
    ) -> None:
        """`on_change` is called for all that the controller should soon know."""
        self._store = store
        self._tasks = tasks
        self._on_change = on_change
        upstream = None
        if settings.egress_proxy:
            upstream = UpstreamProxy(settings.egress_proxy, settings.egress_proxy_resolves)
        self._egress = EgressProxy(Dialer(settings.egress_allow, upstream), tasks)
        disk = DiskLedger(
            settings.disk_mib,
            lambda: file_system_of(state_dir).free_bytes,
            lambda: file_system_of(state_dir).free_inodes,
        )
        watch = DiskWatch(state_dir, disk, tasks)
        self._cache = ImageCache(drivers, disk)
        self.capacity = Capacity(offered_capacity(settings), disk, on_change)
        # The clients whose images or volumes have changed, until the controller is told.
        self.changed_inventories: set[str] = set()
        self.layers = layers = Layers(drivers, disk, store, tasks)
        sharing = (
            RegistrySync(settings, state_dir / TRANSFERS, layers, disk, store)
            if settings.image_registry
            else None
        )
        self.saved = SavedImages(layers, sharing, disk, store, self._inventory_changed)
        own_volumes = VolumeStore(state_dir / "volumes", store.instance_id)
        as_images = any(driver.capabilities.makes_disk_images for driver in drivers.values())
        self.volumes = WorkerVolumes(
            own_volumes, settings.shared_volumes_dir, as_images, disk, tasks, self._inventory_changed
        )
        self.images = ImageResolver(settings, drivers, self._cache, self.saved, disk, tasks, metrics)
        self.guests = Guests(
            settings, drivers, self.capacity, watch, layers, self._egress, store, tasks, metrics
        )
        self.pool = WarmPool(settings, self.capacity, self.guests, self.images, tasks, metrics, on_change)

    async def acquire(self, source: Source, client_id: str) -> tuple[Guest, StartType]:
        """A ready guest, for a sandbox that already has its lease."""
        if not isinstance(source, FreshImage):
            return await self._boot_copy(source, client_id), "cold"
        asked = source.memory_mib
        shrinks = self.guests.can_shrink_to(source.key, asked)
        guest, start_type = await self.pool.acquire(replace(source, by_shrinking=shrinks), client_id)
        if asked is None or asked == guest.spec.memory_mib or await self.guests.shrink(guest, asked):
            return guest, start_type
        return await self.pool.acquire(source, client_id)

    async def watch_disk(self) -> None:
        last_state = None
        while True:
            await asyncio.sleep(self.guests.disk_watch.seconds_between_checks)
            self.guests.disk_watch.check()
            report = self.capacity.disk.report()
            if last_state != (report.full, report.full_for):
                last_state = (report.full, report.full_for)
                self._on_change()

    async def trim_caches(self) -> None:
        for check in count():
            if not check % _CHECKS_BETWEEN_REFRESHES:
                with suppress(DriverError, OSError):  # a create that needs the image reports it
                    await self._cache.refresh()
            await self._cache.evict_excess()
            if not check % _CHECKS_BETWEEN_TRIMS:
                with suppress(sqlite3.Error):
                    self.saved.trim()
            await asyncio.sleep(_CACHE_CHECK_SECONDS)

    async def wait_for_destruction(self) -> None:
        if self.guests.dying:
            await asyncio.wait(self.guests.dying.values(), timeout=_DESTROY_ON_EXIT_SECONDS)

    def close(self) -> None:
        self._egress.close()
        if self.saved.sharing is not None:
            self.saved.sharing.close()

    def _inventory_changed(self, client_id: str) -> None:
        self.changed_inventories.add(client_id)
        self._on_change()

    async def _boot_copy(self, source: UsedDisk, client_id: str) -> Guest:
        parent = source.parent
        origin = ResolvedImage(parent.image_version, parent.saved)
        guest = self.guests.new(parent.key, origin, parent.memory_mib, source.claims)
        guest.disk.give_to(client_id)
        copying = None
        try:
            original = self.guests.known.get(parent.guest_id)
            guest.disk.reserve(source.size_bytes, original.disk.inodes if original else 0)
            await self.pool.take_capacity(guest)
            self._store.guests.save(guest.spec)
            # A copy that was cut short could leave the parent paused, so it is left to finish.
            copying = self._tasks.spawn(source.copy_to(guest.spec))
            await asyncio.shield(copying)
            await self.guests.boot_used(guest)
        except BaseException:
            self.guests.discard(guest, after=copying)
            raise
        return guest
