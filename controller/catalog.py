"""Which worker has which saved image and volume, as heartbeats tell it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from traforetto.common.fleet import Heartbeat, PoolKey
from traforetto.common.holdings import Holdings, ImageReport, VolumeReport
from traforetto.common.storage import Reference

_MOST_TOMBSTONES = 100_000


class HeldImage(NamedTuple):
    report: ImageReport
    workers: list[str]


class HeldVolume(NamedTuple):
    report: VolumeReport
    workers: list[str]


class Kept:
    """All that one client has across the fleet."""

    def __init__(self, held: dict[str, Holdings], deleted: Callable[[str], bool]) -> None:
        self.images: dict[str, HeldImage] = {}  # by digest
        self.newest: dict[str, ImageReport] = {}  # by name
        self.volumes: dict[str, HeldVolume] = {}
        self.image_bytes = {worker_id: holdings.image_bytes for worker_id, holdings in held.items()}
        for worker_id, holdings in held.items():
            for image in (one for one in holdings.images if not deleted(one.digest)):
                self._add_image(worker_id, image)
            for volume in (one for one in holdings.volumes if not deleted(one.volume_id)):
                self._add_volume(worker_id, volume)

    @property
    def volume_mib(self) -> int:
        return sum(volume.report.size_mib for volume in self.volumes.values())

    def find(self, reference: Reference) -> ImageReport | None:
        if reference.digest is None:
            return newest if (newest := self.newest.get(reference.name)) and newest.latest else None
        held = self.images.get(reference.digest)
        return held.report if held and held.report.name == reference.name else None

    def _add_image(self, worker_id: str, image: ImageReport) -> None:
        known = self.images.get(image.digest, HeldImage(image, []))
        image = known.report if image.pulled else image
        self.images[image.digest] = HeldImage(image, [*known.workers, worker_id])
        if image.stamp >= self.newest.get(image.name, image).stamp:
            self.newest[image.name] = image

    def _add_volume(self, worker_id: str, volume: VolumeReport) -> None:
        """A name is there twice only if a worker came back after it had been forgotten."""
        known = self.volumes.get(volume.name)
        if known is None or volume.volume_id > known.report.volume_id:
            self.volumes[volume.name] = HeldVolume(volume, [worker_id])
        elif volume.volume_id == known.report.volume_id:
            fullest = max(known.report, volume, key=lambda one: one.used_bytes)
            self.volumes[volume.name] = HeldVolume(fullest, [*known.workers, worker_id])


class Catalog:
    def __init__(self) -> None:
        self.incomplete: set[str] = set()  # workers that have yet to tell all
        self._held: defaultdict[str, dict[str, Holdings]] = defaultdict(dict)  # by client, and then by worker
        self._clients_on: dict[str, set[str]] = {}
        self._kept: dict[str, Kept] = {}
        self._unchecked: defaultdict[str, set[str]] = defaultdict(set)  # clients, by the worker to be told
        self._tombstones: dict[str, None] = {}

    def of(self, client_id: str) -> Kept:
        """A new object after each change."""
        if client_id not in self._held:
            return _NOTHING
        if client_id not in self._kept:
            self._kept[client_id] = Kept(self._held[client_id], self.is_deleted)
        return self._kept[client_id]

    def hear(self, worker_id: str, report: Heartbeat) -> None:
        if report.all_holdings:
            self.forget(worker_id)
        elif worker_id not in self._clients_on and report.stores is not None:
            self.incomplete.add(worker_id)
        clients = self._clients_on.setdefault(worker_id, set())
        for client_id, holdings in report.holdings.items():
            clients.add(client_id)
            self._held[client_id][worker_id] = holdings
            self._changed(client_id)

    def forget(self, worker_id: str) -> None:
        self.incomplete.discard(worker_id)
        self._unchecked.pop(worker_id, None)
        for client_id in self._clients_on.pop(worker_id, ()):
            del self._held[client_id][worker_id]
            self._changed(client_id)
            if not self._held[client_id]:
                del self._held[client_id]

    def note_deleted(self, client_id: str, ids: Iterable[str]) -> None:
        """Digests or volumes' ids, which other workers may go on reporting for a while."""
        self._tombstones |= dict.fromkeys(ids)
        while len(self._tombstones) > _MOST_TOMBSTONES:
            del self._tombstones[next(iter(self._tombstones))]
        self._changed(client_id)

    def is_deleted(self, digest_or_id: str) -> bool:
        return digest_or_id in self._tombstones

    def news_for(self, worker_id: str) -> tuple[list[str], list[str]]:
        """Its images that are superseded, and those that are deleted. It is told until it reports the change."""
        superseded: list[str] = []
        deleted: list[str] = []
        for client_id in self._unchecked.pop(worker_id, ()):
            newest, told = self.of(client_id).newest, len(superseded) + len(deleted)
            for image in self._held[client_id][worker_id].images:
                if self.is_deleted(image.digest):
                    deleted.append(image.digest)
                elif image.latest and newest[image.name].stamp > image.stamp:
                    superseded.append(image.digest)
            if len(superseded) + len(deleted) > told:
                self._unchecked[worker_id].add(client_id)
        return superseded, deleted

    def key_to_warm(self, client_id: str, key: PoolKey) -> tuple[PoolKey, list[str]] | None:
        """For demand on a saved image: the version that it now means, and the workers that have that."""
        kept, reference = self.of(client_id), Reference.parse(key.image)
        if reference is None:
            return None
        image = kept.find(reference) if reference.digest else kept.newest.get(reference.name)
        if image is None or not (reference.digest or image.latest or image.pulled):
            return None
        return PoolKey(image.virtualization, str(image.reference), key.cpu), kept.images[image.digest].workers

    def _changed(self, client_id: str) -> None:
        self._kept.pop(client_id, None)
        for worker_id in self._held.get(client_id, ()):
            self._unchecked[worker_id].add(client_id)


_NOTHING = Kept({}, lambda _: False)
