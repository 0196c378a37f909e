"""Choosing the worker on which a create starts fastest."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.nix import is_nix
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.registry import WorkerEntry
from traforetto.warmup.worker_sets import WorkerSet, first_of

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
    """For each number of cores, the workers that have room for that many."""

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
    """Keeps the set of workers that have each thing, so that a choice intersects sets and visits no worker.

    Workers that are equally good take turns, which spreads a burst.
    """

    def __init__(self) -> None:
        self._workers: dict[int, WorkerEntry] = {}
        self._seats: dict[str, _IndexedWorker] = {}
        self._seated: WorkerSet = 0
        self._kinds: dict[_Label, WorkerSet] = {}  # of workers that can serve the very same requests
        self._having: dict[_Label, WorkerSet] = {}
        self._with_cores = _ByCores()
        self._with_their_memory = _ByCores()
        self._turn = 0

    def refile(self, worker: WorkerEntry) -> None:
        """Call after a report, and when the worker starts or stops draining."""
        if (seat := self._seats.get(worker.worker_id)) is None:
            seat = self._seats[worker.worker_id] = _IndexedWorker(1 << first_of(~self._seated))
            self._seated |= seat.bit
        self._workers[first_of(seat.bit)] = worker
        offers = sorted(worker.report.offers.items())
        features = [(one.default_image, one.enforces_network, one.mounts_volumes) for _, one in offers]
        kind = (worker.serves, *features)
        if kind != seat.kind:
            _flip(self._kinds, filter(None, (seat.kind, kind)), seat.bit)
            seat.kind = kind
        labels: set[_Label] = {
            ("cached", name, image) for name, offer in offers for image in offer.cached_images
        }
        labels.update(label for key in worker.warm for label in _stock_of(worker, key))
        labels.update(("no disk", client_id) for client_id in worker.report.disk.full_for)
        labels.update([("no disk",)] if worker.report.disk.full else [])
        _flip(self._having, labels ^ seat.labels, seat.bit)
        seat.labels = labels
        self._resize(seat, worker)

    def restock(self, worker: WorkerEntry, key: PoolKey) -> None:
        """Call after a change to the worker's room and to no pool but this key's."""
        seat = self._seats[worker.worker_id]
        changed = (seat.labels & {("ready", key), ("warm", key)}) ^ set(_stock_of(worker, key))
        _flip(self._having, changed, seat.bit)
        seat.labels ^= changed
        self._resize(seat, worker)

    def remove(self, worker: WorkerEntry) -> None:
        seat = self._seats.pop(worker.worker_id)
        _flip(self._kinds, [seat.kind], seat.bit)
        _flip(self._having, seat.labels, seat.bit)
        self._resize(seat, None)
        self._seated ^= seat.bit
        del self._workers[first_of(seat.bit)]

    def one_of_each_kind(self) -> list[WorkerEntry]:
        return [self._workers[first_of(workers)] for workers in self._kinds.values()]

    def set_of(self, worker_ids: Iterable[str]) -> WorkerSet:
        return sum(self._seats[worker_id].bit for worker_id in set(worker_ids))

    def choose(
        self,
        demand: PlacementRequest,
        available: Callable[[WorkerEntry], bool],
        where: StorageLocality = ANYWHERE,
    ) -> Choice | None:
        """A worker with the key ready, else with it booting, else with the image cached, else with room."""
        # Only a create that names its memory has to visit workers, until one has that much.
        fitting = (self._with_cores if demand.memory_mib else self._with_their_memory).fitting(demand.cpu)
        fitting &= where.among & ~self._without_disk(demand)
        for worker_id in demand.refused_by:
            if worker_id in self._seats:
                fitting &= ~self._seats[worker_id].bit
        serving = [
            (key, workers & fitting)
            for workers in self._kinds.values()
            if workers & fitting and (key := key_on(self._workers[first_of(workers)], demand))
        ]
        ready = warm = cached = roomy = 0
        for key, workers in serving:
            ready |= workers & self._having.get(("ready", key), 0)
            warm |= workers & self._having.get(("warm", key), 0)
            cached |= workers & self._having.get(
                ("cached", key.virtualization, key.image), where.having_image
            )
            roomy |= workers
        for candidates in (ready, warm, cached, roomy):
            while candidates := candidates & fitting:
                index = first_of(candidates >> self._turn << self._turn or candidates)
                worker = self._workers[index]
                if not available(worker):
                    # It counts as full until its next report, so that no later create meets it.
                    self._resize(self._seats[worker.worker_id], None)
                elif worker.fits(demand):
                    self._turn = index + 1
                    return worker, next(key for key, workers in serving if workers >> index & 1)
                fitting ^= 1 << index
        return None

    def lacking_disk(self, demand: PlacementRequest, where: StorageLocality) -> tuple[int, int]:
        """How many workers could serve it but for their disks, and how many could serve it at all."""
        serving = self._serving(demand) & where.among
        return (serving & self._without_disk(demand)).bit_count(), serving.bit_count()

    def large_enough(self, demand: PlacementRequest, where: StorageLocality) -> Iterator[WorkerEntry]:
        """Those that could serve it if they were empty."""
        serving = self._serving(demand) & where.among
        while serving:
            serving ^= 1 << (index := first_of(serving))
            if self._workers[index].has_the_memory(demand):
                yield self._workers[index]

    def _serving(self, demand: PlacementRequest) -> WorkerSet:
        return sum(
            workers for workers in self._kinds.values() if key_on(self._workers[first_of(workers)], demand)
        )

    def _without_disk(self, demand: PlacementRequest) -> WorkerSet:
        return self._having.get(("no disk",), 0) | self._having.get(("no disk", demand.client_id), 0)

    def _resize(self, seat: _IndexedWorker, worker: WorkerEntry | None) -> None:
        cores = with_memory = 0
        if worker is not None and not worker.draining and (free := worker.free).live > 0:
            cores = free.cpu
            with_memory = min(cores, int((free.memory_mib + 1) / max(worker.least_mib_per_cpu, 1e-9)))
        self._with_cores.resize(seat.bit, cores)
        self._with_their_memory.resize(seat.bit, with_memory)


def key_on(worker: WorkerEntry, demand: PlacementRequest) -> PoolKey | None:
    """The key that this worker would serve the demand with, if it ever could."""
    offer = worker.report.offers.get(demand.virtualization)
    if offer is None or (demand.needs_network_policy and not offer.enforces_network):
        return None
    if demand.volumes and not offer.mounts_volumes:
        return None
    image = demand.image or offer.default_image
    if image is None:
        return None
    key = PoolKey(demand.virtualization, image, demand.cpu)
    return key if worker.serves(key) else None


def unsatisfiable(demand: PlacementRequest, workers: Collection[WorkerEntry]) -> ApiError:
    """Says which part of the request nobody can serve, and what is on offer."""
    reports = [worker.report for worker in workers]
    name = demand.virtualization
    having = [report for report in reports if name in report.offers]
    offers = [report.offers[name] for report in having]
    if not having:
        on_offer = ", ".join(sorted({offered for report in reports for offered in report.offers}))
        reason = f"virtualization: no worker has {name}; on offer: {on_offer}"
    elif demand.cpu > (most := max(report.total.cpu for report in having)):
        reason = f"cpu: {demand.cpu} is more than any {name} worker has; on offer: up to {most}"
    elif demand.needs_network_policy and not any(offer.enforces_network for offer in offers):
        others = "container, qemu or cloud-hypervisor"
        reason = f"network: {name} cannot enforce a policy; leave it out, or use {others}"
    elif demand.volumes and not any(offer.mounts_volumes for offer in offers):
        reason = f"volumes: {name} sandboxes cannot have them here; use container"
    elif sizes := [worker.report.total.memory_mib for worker in workers if key_on(worker, demand)]:
        reason = f"memory_mib: that is more than any {name} worker has; on offer: up to {max(sizes)}"
    elif demand.image and is_nix(demand.image) and not any(offer.fetches_nix for offer in offers):
        needed = "qemu or cloud-hypervisor, with nix_caches set"
        reason = f"image: no {name} worker fetches Nix images; they need {needed}"
    elif demand.image is None:
        reason = f"image: {name} has no default image here; name one"
    else:
        patterns = ", ".join(sorted({pattern for offer in offers for pattern in offer.allowed_images}))
        image = demand.image_asked or demand.image
        reason = f"image: no {name} worker with {demand.cpu} cores allows {image}; on offer: {patterns}"
    return ApiError("unsatisfiable", reason)


def _stock_of(worker: WorkerEntry, key: PoolKey) -> Iterator[_Label]:
    if worker.unreserved_ready(key) > 0:
        yield ("ready", key)
    if worker.unreserved_warm(key) > 0:
        yield ("warm", key)


def _flip(sets: dict[_Label, WorkerSet], labels: Iterable[_Label], bit: WorkerSet) -> None:
    for label in labels:
        if workers := sets.pop(label, 0) ^ bit:
            sets[label] = workers
