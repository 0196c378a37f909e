"""Chooses the worker on which a create starts fastest, in a time that does not grow with the fleet."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.nix import is_nix
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.registry import WorkerEntry
from traforetto.warmup.worker_sets import WorkerSet, first_of, members

Choice = tuple[WorkerEntry, PoolKey]
_Label = tuple[object, ...]


@dataclass(slots=True)
class _IndexedWorker:
    bit: WorkerSet
    labels: set[_Label] = field(default_factory=set)
    kind: _Label = ()


class StorageLocality(NamedTuple):
    """The workers that can get at a create's saved image and volumes, and those that have the image already."""

    among: WorkerSet = -1
    having_image: WorkerSet = 0


ANYWHERE = StorageLocality()


class _ByCores:
    """For each number of cores, the workers that can fit that many."""

    def __init__(self) -> None:
        self._workers: list[WorkerSet] = [0] * (limits.MAX_CPU + 1)
        self._largest: dict[WorkerSet, int] = {}

    def fitting(self, cpu: int) -> WorkerSet:
        return self._workers[cpu] if cpu <= limits.MAX_CPU else 0

    def resize(self, bit: WorkerSet, largest: int) -> None:
        largest = min(max(largest, 0), limits.MAX_CPU)
        low, high = sorted((self._largest.get(bit, 0), largest))
        for cpu in range(low + 1, high + 1):
            self._workers[cpu] ^= bit
        self._largest[bit] = largest


class Placer:
    """Indexes workers by what they have, so that a choice intersects sets and visits no worker.

    Workers that are equally good take turns, which spreads a burst.
    """

    def __init__(self) -> None:
        self._workers: dict[int, WorkerEntry] = {}
        self._entries: dict[str, _IndexedWorker] = {}
        self._used_bits: WorkerSet = 0
        self._kinds: dict[_Label, WorkerSet] = {}  # of workers that can serve the very same requests
        self._having: dict[_Label, WorkerSet] = {}
        self._with_cores = _ByCores()
        self._with_their_memory = _ByCores()
        self._turn = 0

    def reindex(self, worker: WorkerEntry) -> None:
        """Index a worker again: after a report, and when it starts or stops draining."""
        if (entry := self._entries.get(worker.worker_id)) is None:
            entry = self._entries[worker.worker_id] = _IndexedWorker(1 << first_of(~self._used_bits))
            self._used_bits |= entry.bit
        self._workers[first_of(entry.bit)] = worker
        offers = sorted(worker.report.offers.items())
        features = [(one.default_image, one.enforces_network, one.mounts_volumes) for _, one in offers]
        kind = (worker.serves, *features)
        if kind != entry.kind:
            _flip(self._kinds, filter(None, (entry.kind, kind)), entry.bit)
            entry.kind = kind
        labels: set[_Label] = {
            ("cached", name, image) for name, offer in offers for image in offer.cached_images
        }
        labels.update(label for key in worker.warm for label in _pool_labels(worker, key))
        labels.update(("no disk", client_id) for client_id in worker.report.disk.full_for)
        labels.update([("no disk",)] if worker.report.disk.full else [])
        _flip(self._having, labels ^ entry.labels, entry.bit)
        entry.labels = labels
        self._resize(entry, worker)

    def restock(self, worker: WorkerEntry, key: PoolKey) -> None:
        """Update the index after a change to the worker's free capacity and to no pool but this key's."""
        entry = self._entries[worker.worker_id]
        changed = (entry.labels & {("ready", key), ("warm", key)}) ^ set(_pool_labels(worker, key))
        _flip(self._having, changed, entry.bit)
        entry.labels ^= changed
        self._resize(entry, worker)

    def remove(self, worker: WorkerEntry) -> None:
        entry = self._entries.pop(worker.worker_id)
        _flip(self._kinds, [entry.kind], entry.bit)
        _flip(self._having, entry.labels, entry.bit)
        self._resize(entry, None)
        self._used_bits ^= entry.bit
        del self._workers[first_of(entry.bit)]

    def one_of_each_kind(self) -> list[WorkerEntry]:
        return [self._workers[first_of(workers)] for workers in self._kinds.values()]

    def set_of(self, worker_ids: Iterable[str]) -> WorkerSet:
        return sum(self._entries[worker_id].bit for worker_id in set(worker_ids))

    def choose(
        self,
        request: PlacementRequest,
        available: Callable[[WorkerEntry], bool],
        locality: StorageLocality = ANYWHERE,
    ) -> Choice | None:
        """Choose a worker with the key ready, else booting, else with the image cached, else with free capacity."""
        # Only a create that names its memory has to visit workers, until one has that much.
        fitting = (self._with_cores if request.memory_mib else self._with_their_memory).fitting(request.cpu)
        fitting &= locality.among & ~self._without_disk(request)
        for worker_id in request.refused_by:
            if worker_id in self._entries:
                fitting &= ~self._entries[worker_id].bit
        serving = [
            (key, workers & fitting)
            for workers in self._kinds.values()
            if workers & fitting and (key := key_on(self._workers[first_of(workers)], request))
        ]
        ready = warm = cached = any_free = 0
        for key, workers in serving:
            ready |= workers & self._having.get(("ready", key), 0)
            warm |= workers & self._having.get(("warm", key), 0)
            cached |= workers & self._having.get(
                ("cached", key.virtualization, key.image), locality.having_image
            )
            any_free |= workers
        for candidates in (ready, warm, cached, any_free):
            while candidates := candidates & fitting:
                index = first_of(candidates >> self._turn << self._turn or candidates)
                worker = self._workers[index]
                if not available(worker):
                    # It counts as full until its next report, so that no later create meets it.
                    self._resize(self._entries[worker.worker_id], None)
                elif worker.fits(request):
                    self._turn = index + 1
                    return worker, next(key for key, workers in serving if workers >> index & 1)
                fitting ^= 1 << index
        return None

    def lacking_disk(self, request: PlacementRequest, locality: StorageLocality) -> tuple[int, int]:
        """Count the workers that could serve the request but lack the disk, and all that could serve it."""
        serving = self._serving(request) & locality.among
        return (serving & self._without_disk(request)).bit_count(), serving.bit_count()

    def large_enough(self, request: PlacementRequest, locality: StorageLocality) -> Iterator[WorkerEntry]:
        """The workers that could serve the request if they were empty."""
        serving = (self._workers[index] for index in members(self._serving(request) & locality.among))
        return (worker for worker in serving if worker.has_the_memory(request))

    def _serving(self, request: PlacementRequest) -> WorkerSet:
        return sum(
            workers for workers in self._kinds.values() if key_on(self._workers[first_of(workers)], request)
        )

    def _without_disk(self, request: PlacementRequest) -> WorkerSet:
        return self._having.get(("no disk",), 0) | self._having.get(("no disk", request.client_id), 0)

    def _resize(self, entry: _IndexedWorker, worker: WorkerEntry | None) -> None:
        cores = with_memory = 0
        if worker is not None and not worker.draining and (free := worker.free).live > 0:
            cores = free.cpu
            with_memory = min(cores, int((free.memory_mib + 1) / max(worker.least_mib_per_cpu, 1e-9)))
        self._with_cores.resize(entry.bit, cores)
        self._with_their_memory.resize(entry.bit, with_memory)


def key_on(worker: WorkerEntry, request: PlacementRequest) -> PoolKey | None:
    """The pool key that this worker would serve the request with, or None if it never could."""
    offer = worker.report.offers.get(request.virtualization)
    if offer is None or (request.needs_network_policy and not offer.enforces_network):
        return None
    if request.volumes and not offer.mounts_volumes:
        return None
    image = request.image or offer.default_image
    if image is None:
        return None
    key = PoolKey(request.virtualization, image, request.cpu)
    return key if worker.serves(key) else None


def unsatisfiable(request: PlacementRequest, workers: Collection[WorkerEntry]) -> ApiError:
    """The error that says which part of a request no worker can serve, and what is on offer."""
    reports = [worker.report for worker in workers]
    name = request.virtualization
    having = [report for report in reports if name in report.offers]
    offers = [report.offers[name] for report in having]
    if not having:
        on_offer = ", ".join(sorted({offered for report in reports for offered in report.offers}))
        reason = f"virtualization: no worker has {name}; on offer: {on_offer}"
    elif request.cpu > (max_cpu := max(report.total.cpu for report in having)):
        reason = f"cpu: {request.cpu} is more than any {name} worker has; on offer: up to {max_cpu}"
    elif request.needs_network_policy and not any(offer.enforces_network for offer in offers):
        others = "container, qemu or cloud-hypervisor"
        reason = f"network: {name} cannot enforce a policy; leave it out, or use {others}"
    elif request.volumes and not any(offer.mounts_volumes for offer in offers):
        reason = f"volumes: {name} sandboxes cannot have them here; use container"
    elif sizes := [worker.report.total.memory_mib for worker in workers if key_on(worker, request)]:
        reason = f"memory_mib: that is more than any {name} worker has; on offer: up to {max(sizes)}"
    elif request.image and is_nix(request.image) and not any(offer.fetches_nix for offer in offers):
        needed = "qemu or cloud-hypervisor, with nix_caches set"
        reason = f"image: no {name} worker fetches Nix images; they need {needed}"
    elif request.image is None:
        reason = f"image: {name} has no default image here; name one"
    else:
        patterns = ", ".join(sorted({pattern for offer in offers for pattern in offer.allowed_images}))
        image = request.image_asked or request.image
        reason = f"image: no {name} worker with {request.cpu} cores allows {image}; on offer: {patterns}"
    return ApiError("unsatisfiable", reason)


def _pool_labels(worker: WorkerEntry, key: PoolKey) -> Iterator[_Label]:
    if worker.unreserved_ready(key) > 0:
        yield ("ready", key)
    if worker.unreserved_warm(key) > 0:
        yield ("warm", key)


def _flip(sets: dict[_Label, WorkerSet], labels: Iterable[_Label], bit: WorkerSet) -> None:
    for label in labels:
        if workers := sets.pop(label, 0) ^ bit:
            sets[label] = workers
