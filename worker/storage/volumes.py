"""The volumes that this worker can mount: its own, and those in a folder that it shares."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import structlog

from traforetto.common.api.errors import ApiError, StartupError, volume_exists, volume_not_found
from traforetto.common.api.limits import MIB
from traforetto.common.api.models import Mount
from traforetto.common.protocol.inventories import VolumeReport
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import VolumeClaim
from traforetto.worker.errors import DriverError
from traforetto.worker.host.disk_image import DiskUsage, MountedImage
from traforetto.worker.host.trees import remove_tree, tree_usage
from traforetto.worker.storage.disk import DiskAccount, DiskLedger
from traforetto.worker.storage.volume_store import VolumeRecord, VolumeStore

log = structlog.get_logger()
_RESCAN_SECONDS = 10


@dataclass(eq=False, repr=False)
class LocalVolume:
    record: VolumeRecord
    store: VolumeStore
    account: DiskAccount | None  # none where it is outside the state folder
    _on_change: Callable[[str], None]

    def __post_init__(self) -> None:
        self.source = self.store.data_of(self.record)  # its folder, or its disk image
        self.size_bytes = self.record.size_mib * MIB
        self.used_bytes = 0
        self.files = 0
        self.measured_at = -math.inf
        self.growth: tuple[int, int] | None = None  # of the state folder's file system, until it was measured
        self._measuring = asyncio.Lock()

    @property
    def free_bytes(self) -> int:
        return self.size_bytes - self.used_bytes

    def report(self) -> VolumeReport:
        fields = self.record.model_dump(exclude={"version", "client_id", "claim", "image"})
        return VolumeReport(**fields, store=self.store.id, used_bytes=self.used_bytes)

    async def measure(self) -> None:
        """Update `used_bytes`. Callers who come during one walk share the next."""
        asked_at = time.monotonic()
        async with self._measuring:
            if self.measured_at < asked_at:
                self.measured_at = time.monotonic()
                with suppress(DriverError, OSError):
                    before = self.used_bytes
                    measure = self._measure_image if self.record.image else self._measure_folder
                    await measure()
                    if before != self.used_bytes:
                        self._on_change(self.record.client_id)

    async def _measure_folder(self) -> None:
        self.used_bytes, self.files = await tree_usage(self.source)
        if self.account is not None:
            self.account.measured(self.used_bytes, self.files)

    async def _measure_image(self) -> None:
        def usage() -> DiskUsage:
            with closing(MountedImage(self.source)) as image:
                return image.usage()

        assert self.account is not None
        used = await asyncio.to_thread(usage)
        self.used_bytes = used.used_bytes
        self.account.note(used.total_bytes, promised_bytes=used.unbacked_bytes)


@dataclass(eq=False, repr=False)
class WorkerVolumes:
    _own: VolumeStore
    _shared_folder: Path | None
    _as_images: bool  # whether new volumes in the own store are disk images
    _ledger: DiskLedger
    _tasks: Tasks
    _on_change: Callable[[str], None]  # called with the id of a client whose volumes have changed

    def __post_init__(self) -> None:
        self._known: dict[str, dict[str, LocalVolume]] = {}
        self._changing = asyncio.Lock()
        try:
            self._stores = [self._own, *([VolumeStore(self._shared_folder)] if self._shared_folder else [])]
            for store in reversed(self._stores):
                for record in store.scan():
                    self._track(record, store)
        except OSError as error:
            raise StartupError(f"cannot use the volumes in {error.filename}: {error.strerror}") from None
        self.store = self._stores[-1]  # for new ones

    @property
    def clients(self) -> Iterable[str]:
        return self._known

    def reports(self, client_id: str) -> list[VolumeReport]:
        return [volume.report() for volume in self._known.get(client_id, {}).values()]

    def known(self, client_id: str, name: str) -> LocalVolume | None:
        return self._known.get(client_id, {}).get(name)

    async def get(self, client_id: str, name: str) -> LocalVolume:
        volume = self.known(client_id, name)
        if self.store.shared and (volume is None or volume.store.shared):  # other workers change those
            async with self._changing:
                self._note(client_id, name, await asyncio.to_thread(self.store.read, client_id, name))
            volume = self.known(client_id, name)
        if volume is None:
            raise volume_not_found(name)
        return volume

    async def claims(
        self, client_id: str, mounts: Mapping[str, Mount], as_claims: bool
    ) -> tuple[VolumeClaim, ...]:
        """The claims for these mounts, if the driver keeps volumes. Raises for a volume of the other kind."""
        found = []
        for path, mount in mounts.items():
            record = (await self.get(client_id, mount.name)).record
            if record.claim != as_claims:
                kind = "kubernetes" if record.claim else "container"
                raise ApiError("unsupported", f"volumes: only {kind} sandboxes can have {mount.name}")
            if as_claims:
                size = {"volume_id": record.volume_id, "size_mib": record.size_mib}
                found.append(VolumeClaim(**size, path=path, read_only=mount.read_only))
        return tuple(found)

    async def make(self, client_id: str, name: str, size_mib: int, claim: bool) -> LocalVolume:
        if not self.store.shared:
            self._ledger.check(client_id)
        async with self._changing:
            if (other := self.known(client_id, name)) is not None and not other.store.shared:
                raise volume_exists(name)
            image = self._as_images and not claim and not self.store.shared
            record = await asyncio.to_thread(self.store.make, client_id, name, size_mib, claim, image)
            return self._track(record, self.store)

    async def delete(self, volume: LocalVolume) -> None:
        """Make the volume unmountable at once, and remove its files in the background."""
        self._untrack(volume)
        async with self._changing:
            try:
                doomed = await asyncio.to_thread(volume.store.put_away, volume.record)
            except OSError:
                self._track(volume.record, volume.store)
                raise
            self._untrack(self.known(volume.record.client_id, volume.record.name))  # a scan was under way
        self._tasks.spawn(self._remove(doomed, volume.account), detached=True)

    async def keep_up(self) -> None:
        """Clear up after an earlier worker, and then follow what others do in a shared folder."""
        for volume in [one for own in self._known.values() for one in own.values() if one.account]:
            await volume.measure()
        for store in self._stores:
            for doomed in await asyncio.to_thread(store.doomed):
                await self._remove(doomed, None)
        while self.store.shared:
            await asyncio.sleep(_RESCAN_SECONDS)
            await self.rescan()

    async def rescan(self) -> None:
        """Take note of what other workers have made and deleted in the shared folder."""
        async with self._changing:
            with suppress(OSError):
                found = {(one.client_id, one.name): one for one in await asyncio.to_thread(self.store.scan)}
                known = {(client_id, name) for client_id, own in self._known.items() for name in own}
                for key in known | found.keys():
                    self._note(*key, found.get(key))

    def _note(self, client_id: str, name: str, record: VolumeRecord | None) -> None:
        """Bring one name up to date with `record`, which the shared folder now has under it."""
        known = self.known(client_id, name)
        if known is None or (known.store.shared and known.record != record):
            self._untrack(known)
            if record is not None:
                self._track(record, self.store)

    def _track(self, record: VolumeRecord, store: VolumeStore) -> LocalVolume:
        account = None if store.shared else self._ledger.open(record.client_id)
        volume = LocalVolume(record, store, account, self._on_change)
        self._known.setdefault(record.client_id, {})[record.name] = volume
        self._on_change(record.client_id)
        return volume

    def _untrack(self, volume: LocalVolume | None) -> None:
        if volume is None:
            return
        client_id, name = volume.record.client_id, volume.record.name
        if self.known(client_id, name) is volume:
            del self._known[client_id][name]
            if not self._known[client_id]:
                del self._known[client_id]
            self._on_change(client_id)

    async def _remove(self, doomed: Path, account: DiskAccount | None) -> None:
        try:
            await remove_tree(doomed)
        except DriverError as error:
            log.warning("volume_not_removed", reason=str(error))
        if account is not None:
            account.close()
