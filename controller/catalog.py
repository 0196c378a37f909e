"""The catalog: which worker has which client's saved images and volumes, built from heartbeats."""

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from cachetools import FIFOCache

from traforetto.common.api.storage import Reference
from traforetto.common.protocol.heartbeats import Heartbeat
from traforetto.common.protocol.inventories import ImageReport, StorageInventory, VolumeReport
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.roster_rows import Overrides

_MAX_TOMBSTONES = 100_000
_COPY_STEM_LENGTH = 114  # with the suffix, a name's greatest length
_COPY_SUFFIX = re.compile(r"\.copy-[0-9a-z]{8}")
_NO_OVERRIDES = Overrides()


def copy_name(volume: VolumeReport) -> str:
    """The name that a volume goes by while another volume has, or shares, its own."""
    return f"{volume.name[:_COPY_STEM_LENGTH]}.copy-{volume.volume_id[-8:].lower()}"


def is_copy_of(name: str, original: str) -> bool:
    stem = original[:_COPY_STEM_LENGTH]
    return name.startswith(stem) and _COPY_SUFFIX.fullmatch(name, len(stem)) is not None


class HeldImage(NamedTuple):
    report: ImageReport
    workers: list[str]


class HeldVolume(NamedTuple):
    report: VolumeReport
    workers: list[str]


class ClientInventory:
    """One client's saved images and volumes, merged across the fleet."""

    def __init__(
        self, held: dict[str, StorageInventory], overrides: Mapping[str, Overrides], deleted: Container[str]
    ) -> None:
        """`held` and `overrides` are by worker id."""
        self.images: dict[str, HeldImage] = {}  # by digest
        self.newest: dict[str, ImageReport] = {}  # by name
        self.volumes: dict[str, HeldVolume] = {}  # by the name that the client uses
        self.conflicts: dict[str, list[str]] = {}  # names that several volumes have, with what each is called
        self.image_bytes = {worker_id: inventory.image_bytes for worker_id, inventory in held.items()}
        by_store: dict[tuple[str, str], HeldVolume] = {}
        for worker_id, inventory in held.items():
            for image in inventory.images:
                if image.digest not in deleted and not overrides[worker_id].deletes(image):
                    superseded = overrides[worker_id].supersedes(image)
                    self._add_image(
                        worker_id, image.model_copy(update={"latest": False}) if superseded else image
                    )
            for volume in (one for one in inventory.volumes if one.volume_id not in deleted):
                key = volume.store, volume.name
                by_store[key] = _merged(by_store.get(key), worker_id, volume)
        self._name_volumes(by_store.values(), overrides)

    @property
    def volume_mib(self) -> int:
        return sum(volume.report.size_mib for volume in self.volumes.values())

    def find(self, reference: Reference) -> ImageReport | None:
        if reference.digest is None:
            newest = self.newest.get(reference.name)
            return newest if newest and newest.latest else None
        held = self.images.get(reference.digest)
        return held.report if held and held.report.name == reference.name else None

    def _add_image(self, worker_id: str, image: ImageReport) -> None:
        known = self.images.get(image.digest, HeldImage(image, []))
        image = known.report if image.pulled else image
        self.images[image.digest] = HeldImage(image, [*known.workers, worker_id])
        if image.stamp >= self.newest.get(image.name, image).stamp:
            self.newest[image.name] = image

    def _name_volumes(self, volumes: Iterable[HeldVolume], overrides: Mapping[str, Overrides]) -> None:
        """Give every volume a name, so that none hides another: a copy name if it shares its own or has lost it."""
        claims: defaultdict[str, list[HeldVolume]] = defaultdict(list)
        for volume in volumes:
            if any(volume.report.name in overrides[worker_id].displaced for worker_id in volume.workers):
                self.volumes[copy_name(volume.report)] = volume
            else:
                claims[volume.report.name].append(volume)
        for name, rivals in claims.items():
            if len(rivals) == 1:
                self.volumes[name] = rivals[0]
            else:
                self.volumes.update((copy_name(volume.report), volume) for volume in rivals)
                self.conflicts[name] = sorted(copy_name(volume.report) for volume in rivals)


def _merged(known: HeldVolume | None, worker_id: str, volume: VolumeReport) -> HeldVolume:
    """Merge two workers' reports of a shared volume. One may be of an earlier volume that it has not seen go."""
    if known is None or volume.volume_id > known.report.volume_id:
        return HeldVolume(volume, [worker_id])
    if volume.volume_id < known.report.volume_id:
        return known
    return HeldVolume(max(known.report, volume, key=lambda one: one.used_bytes), [*known.workers, worker_id])


class Catalog:
    def __init__(self) -> None:
        self.incomplete: set[str] = set()  # workers that have yet to send every inventory
        self._held = defaultdict[str, dict[str, StorageInventory]](dict)  # by client, and then by worker
        self._clients_on: dict[str, set[str]] = {}
        self._merged_by_client: dict[str, ClientInventory] = {}
        self._unchecked: defaultdict[str, set[str]] = defaultdict(set)  # clients, by the worker to be told
        self.deleted = FIFOCache[str, None](_MAX_TOMBSTONES)  # images' digests and volumes' ids
        self._instances: dict[str, str] = {}  # by worker
        self._overrides: dict[tuple[str, str], Overrides] = {}  # by client and instance

    def of(self, client_id: str) -> ClientInventory:
        """The client's inventory. It is a new object after each change, so identity shows that nothing changed."""
        if client_id not in self._held:
            return _NOTHING
        if client_id not in self._merged_by_client:
            held = self._held[client_id]
            overrides = {one: self.overrides(client_id, self._instances[one]) for one in held}
            self._merged_by_client[client_id] = ClientInventory(held, overrides, self.deleted)
        return self._merged_by_client[client_id]

    def clients_on(self, worker_id: str) -> Iterable[str]:
        return self._clients_on.get(worker_id, ())

    def inventory(self, client_id: str, worker_id: str) -> StorageInventory:
        return self._held.get(client_id, {}).get(worker_id) or StorageInventory()

    def overrides(self, client_id: str, instance_id: str) -> Overrides:
        return self._overrides.get((client_id, instance_id), _NO_OVERRIDES)

    def override(self, client_id: str, instance_id: str, overrides: Overrides) -> None:
        self._overrides[client_id, instance_id] = overrides
        self._changed(client_id)

    def ingest(self, worker_id: str, report: Heartbeat) -> None:
        if report.all_inventories:
            self.forget(worker_id)
        elif worker_id not in self._clients_on:
            self.incomplete.add(worker_id)
        self._instances[worker_id] = report.instance_id
        clients = self._clients_on.setdefault(worker_id, set())
        for client_id, inventory in report.inventories.items():
            clients.add(client_id)
            self._held[client_id][worker_id] = inventory
            self._changed(client_id)

    def forget(self, worker_id: str) -> None:
        self.incomplete.discard(worker_id)
        self._unchecked.pop(worker_id, None)
        self._instances.pop(worker_id, None)
        for client_id in self._clients_on.pop(worker_id, ()):
            del self._held[client_id][worker_id]
            self._changed(client_id)
            if not self._held[client_id]:
                del self._held[client_id]

    def note_deleted(self, client_id: str, ids: Iterable[str]) -> None:
        """Hide deleted images' digests or volumes' ids, which other workers may go on reporting for a while."""
        self.deleted.update(dict.fromkeys(ids))
        self._changed(client_id)

    def stale_images_on(self, worker_id: str) -> tuple[list[str], list[str]]:
        """The worker's superseded images and its deleted ones. Each is returned until it reports the change."""
        superseded: list[str] = []
        deleted: list[str] = []
        for client_id in self._unchecked.pop(worker_id, ()):
            newest, count_before = self.of(client_id).newest, len(superseded) + len(deleted)
            overrides = self.overrides(client_id, self._instances[worker_id])
            for image in self._held[client_id][worker_id].images:
                if image.digest in self.deleted or overrides.deletes(image):
                    deleted.append(image.digest)
                elif overrides.supersedes(image) or (image.latest and newest[image.name].stamp > image.stamp):
                    superseded.append(image.digest)
            if len(superseded) + len(deleted) > count_before:
                self._unchecked[worker_id].add(client_id)
        return superseded, deleted

    def key_to_warm(self, client_id: str, key: PoolKey) -> tuple[PoolKey, list[str]] | None:
        """Resolve demand for a saved image to the version that it now means, and the workers that have that."""
        inventory, reference = self.of(client_id), Reference.parse(key.image)
        if reference is None:
            return None
        image = inventory.find(reference) if reference.digest else inventory.newest.get(reference.name)
        if image is None or not (reference.digest or image.latest or image.pulled):
            return None
        key = PoolKey(image.virtualization, str(image.reference), key.cpu)
        return key, inventory.images[image.digest].workers

    def _changed(self, client_id: str) -> None:
        self._merged_by_client.pop(client_id, None)
        for worker_id in self._held.get(client_id, ()):
            self._unchecked[worker_id].add(client_id)


_NOTHING = ClientInventory({}, {}, ())
