"""The images that clients have saved from sandboxes on this worker: making, finding and deleting them."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MAX_IMAGE_VERSIONS, MIB
from traforetto.common.api.storage import STEP, ImageConfig, Reference, SnapshotRequest
from traforetto.common.protocol.inventories import FoundImages, ImageLookup, ImageReport, SavePermit
from traforetto.worker.drivers.base import GuestSpec, PullPermit, SavedOrigin
from traforetto.worker.errors import ImageError
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import NOBODY, DiskLedger
from traforetto.worker.storage.saved.layers import Layers
from traforetto.worker.storage.saved.records import ImageRecord
from traforetto.worker.storage.saved.repository import digest_of
from traforetto.worker.storage.saved.sharing import RegistrySync
from traforetto.worker.storage.sources import ResolvedImage

log = structlog.get_logger()

_SPARED_SECONDS = 120  # a build's next step may be about to start from it
_CACHED_SECONDS = 7 * 86400
_USE_NOTED_SECONDS = 3600
_SHORT_RATIO = 2  # a client's caches give way well before it is refused


class Snapshot(NamedTuple):
    """A guest that is to be saved."""

    client_id: str
    spec: GuestSpec
    config: ImageConfig
    changed_bytes: int
    changed_files: int
    copy_to: Callable[[str, int], Awaitable[None]]  # as a driver's `save`
    max_layers: int


@dataclass(eq=False, repr=False)
class SavedImages:
    _layers: Layers
    sharing: RegistrySync | None
    _ledger: DiskLedger
    _store: WorkerStore
    _on_change: Callable[[str], None]  # called with the id of a client whose images have changed

    def __post_init__(self) -> None:
        self._by_client: dict[str, dict[str, ImageRecord]] = {}
        self._by_digest: dict[str, ImageRecord] = {}
        self._being_saved: list[ImageRecord] = []
        self._turns: WeakValueDictionary[tuple[str, str], asyncio.Lock] = WeakValueDictionary()
        for record in self._store.images.all():
            self._track(record)

    @property
    def clients(self) -> Iterable[str]:
        return self._by_client

    def reports(self, client_id: str) -> list[ImageReport]:
        return [record.report() for record in self._of(client_id)]

    def quota_bytes(self, client_id: str) -> int:
        """How much counts towards the client's quota. A layer that several images share counts once."""
        records = (*self._of(client_id), *(one for one in self._being_saved if one.client_id == client_id))
        return self._layers.bytes_of(layer for one in records if not one.is_cache for layer in one.layers)

    def turn_to_save(self, client_id: str, name: str) -> asyncio.Lock:
        return self._turns.setdefault((client_id, name), asyncio.Lock())

    async def save(self, snapshot: Snapshot, request: SnapshotRequest, permit: SavePermit) -> ImageRecord:
        client_id, spec, layers = snapshot.client_id, snapshot.spec, self._layers
        below = list(spec.layers if len(spec.layers) < snapshot.max_layers else spec.layers[:1])
        changes = request.config.model_dump(exclude_unset=True) if request.config else {}
        record = ImageRecord(
            name=request.name or f"{STEP}{request.build_key}",
            digest="",
            virtualization=spec.virtualization,
            size_bytes=0,
            stamp=permit.stamp,
            latest=True,
            client_id=client_id,
            base=layers.stores[spec.virtualization].base_of(spec),
            base_image=spec.saved.base_image if spec.saved else spec.image,
            layers=below.copy(),
            config=snapshot.config.model_copy(update=changes),
            build_key=request.build_key,
        )
        with ExitStack() as step:
            layers.hold_for(step, spec.layers)
            self._being_saved.append(record)
            step.callback(self._being_saved.remove, record)
            earlier = layers.last_saved_from(spec.guest_id, client_id)  # the new layer may share all of it
            self._check_limits(record, permit, 0 if earlier else snapshot.changed_bytes)
            made = await layers.make(
                step,
                client_id,
                spec.virtualization,
                record.base,
                below,
                snapshot.changed_bytes,
                lambda layer_id: snapshot.copy_to(layer_id, len(below)),
                snapshot.changed_files,
                spec.guest_id,
            )
            record.layers.append(made.layer_id)
            record.size_bytes = layers.bytes_of(record.layers[1:] if not record.base else record.layers)
            self._check_limits(record, permit, 0)
            if self.sharing is not None and not record.is_cache:
                await self.sharing.push(record)
            else:
                record.digest = digest_of(record.model_dump_json().encode())
            self._add(record)
        await self._store.flush()
        log.info("image_saved", image=str(record.reference), size_bytes=record.size_bytes)
        return record

    async def resolve(
        self, virtualization: str, image: str, client_id: str, permit: PullPermit
    ) -> ResolvedImage:
        """Find a saved image, and pull it if need be. The warm pool asks as NOBODY, and pulls nothing."""
        reference = Reference.parse(image)
        record = self._by_digest.get(reference.digest or "") if reference else None
        if record is None and reference and reference.digest and client_id != NOBODY:
            record = await self._pull(client_id, reference, permit)
        if record is None or record.virtualization != virtualization:
            raise ImageError(f"{image} is not on this worker; it may just have been deleted")
        self._touch(record)
        version = await self._layers.stores[virtualization].version_of(record.base, record.layers)
        return ResolvedImage(
            version, SavedOrigin(layers=record.layers, config=record.config, base_image=record.base_image)
        )

    def belongs_to_another(self, image: str, client_id: str) -> bool:
        record = self._by_digest.get(image.partition("@")[2])
        return record is not None and client_id not in (NOBODY, record.client_id)

    async def show(self, lookup: ImageLookup) -> FoundImages:
        record = self._by_client.get(lookup.client_id, {}).get(lookup.digest or "")
        if record is not None and not (record.pulled and lookup.skip_copies):
            self._touch(record)
        elif lookup.in_registry and self.sharing is not None:
            found = await self.sharing.find(lookup.client_id, Reference(lookup.name, lookup.digest))
            record = found and found[0]
        return FoundImages(images=[record.report()], details=record.details()) if record else FoundImages()

    async def delete(self, lookup: ImageLookup) -> FoundImages:
        """Delete one version or all of a name, and return those that went."""
        reference, gone = Reference(lookup.name, lookup.digest), []
        async with self.turn_to_save(lookup.client_id, lookup.name):
            if lookup.in_registry and self.sharing is not None:
                gone = await self.sharing.delete(lookup.client_id, reference)
            for record in list(self._of(lookup.client_id)):
                if reference in (record.reference, (record.name, None)):
                    gone.append(record.report())
                    self._remove(record)
        await self._store.flush()  # or a power cut would bring them back
        return FoundImages(images=gone)

    def apply_changes(self, superseded: list[str], deleted: list[str]) -> None:
        """Apply the controller's news of what has happened to these versions' names on other workers."""
        for record in filter(None, map(self._by_digest.get, superseded)):
            self._store.save_images([record.model_copy(update={"latest": False})])
            record.latest = False
            self._on_change(record.client_id)
            log.info("image_superseded", image=str(record.reference))
        for record in filter(None, map(self._by_digest.get, deleted)):
            self._remove(record)
            log.info("image_deleted", image=str(record.reference), client_id=record.client_id)

    def trim(self) -> None:
        """Evict old cached images: one of each client's at a time, as layers take a moment to go."""
        now = time.time()
        for client_id in list(self._by_client):
            if caches := [one for one in self._of(client_id) if one.is_cache]:
                oldest = min(caches, key=lambda one: (one.used_at, -one.stamp))
                short = self._ledger.excess_bytes > 0 or not self._ledger.within(client_id, _SHORT_RATIO)
                if now - oldest.used_at > (_SPARED_SECONDS if short else _CACHED_SECONDS):
                    self._remove(oldest)

    def _of(self, client_id: str) -> Iterable[ImageRecord]:
        return self._by_client.get(client_id, {}).values()

    def _check_limits(self, record: ImageRecord, permit: SavePermit, more_bytes: int) -> None:
        if record.is_cache:
            return
        if sum(not one.is_cache for one in self._of(record.client_id)) >= MAX_IMAGE_VERSIONS:
            message = f"this client has {MAX_IMAGE_VERSIONS:,} versions of images on its worker; delete some"
            raise ApiError("too_many_images", message)
        if permit.max_bytes is None:
            return
        over_bytes = self.quota_bytes(record.client_id) + more_bytes - permit.max_bytes
        if over_bytes > 0:
            raise ApiError(
                "quota_exceeded",
                f"this image would take the client {math.ceil(over_bytes / MIB):,} MiB past its "
                "max_storage_mib; delete images, their old versions, or volumes",
            )

    async def _pull(self, client_id: str, reference: Reference, permit: PullPermit) -> ImageRecord | None:
        if self.sharing is None or (found := await self.sharing.find(client_id, reference)) is None:
            return None
        async with permit():
            with ExitStack() as step:
                await self.sharing.pull(step, *found)
                if found[0].digest not in self._by_digest:
                    self._add(found[0])
        log.info("image_pulled", image=str(reference))
        return self._by_digest.get(found[0].digest)

    def _add(self, record: ImageRecord) -> None:
        own = list(self._of(record.client_id))
        older = [one for one in own if record.latest and one.latest and one.name == record.name]
        record.used_at = time.time()
        self._store.save_images([*(one.model_copy(update={"latest": False}) for one in older), record])
        self._track(record)
        for one in older:
            one.latest = False
        caches = sorted((one for one in own if one.is_cache), key=lambda one: one.used_at, reverse=True)
        for one in caches[MAX_IMAGE_VERSIONS - 1 :]:
            self._remove(one)
        self._on_change(record.client_id)

    def _track(self, record: ImageRecord) -> None:
        self._by_client.setdefault(record.client_id, {})[record.digest] = record
        self._by_digest[record.digest] = record
        self._layers.hold(record.layers)

    def _remove(self, record: ImageRecord) -> None:
        self._store.images.delete(record.digest)
        del self._by_digest[record.digest], self._by_client[record.client_id][record.digest]
        if not self._by_client[record.client_id]:
            del self._by_client[record.client_id]
        self._layers.release(record.layers)
        self._on_change(record.client_id)

    def _touch(self, record: ImageRecord) -> None:
        before, record.used_at = record.used_at, time.time()
        if record.is_cache and before // _USE_NOTED_SECONDS != record.used_at // _USE_NOTED_SECONDS:
            with suppress(sqlite3.Error):
                self._store.save_images([record])
