"""Choosing the worker on which a create starts fastest."""

from collections.abc import Callable, Iterable, Iterator

from traforetto.common.errors import ApiError
from traforetto.common.fleet import Demand, PoolKey
from traforetto.controller.registry import WorkerEntry

Choice = tuple[WorkerEntry, PoolKey]
_Shelf = tuple[object, ...]


class Placer:
    """Keeps workers on shelves by what they have, so that a choice does not look at the whole fleet.

    A shelf is a queue: the worker that was just chosen goes to its back, which spreads a burst.
    """

    def __init__(self) -> None:
        self._shelves: dict[_Shelf, dict[str, WorkerEntry]] = {}
        self._shelved_on: dict[str, set[_Shelf]] = {}

    def refile(self, worker: WorkerEntry) -> None:
        """Call after any change to the worker's room or pools."""
        self._shelve(worker, set() if worker.draining or not worker.fits(1) else set(_shelves_of(worker)))

    def remove(self, worker: WorkerEntry) -> None:
        self._shelve(worker, set())
        del self._shelved_on[worker.worker_id]

    def choose(self, demand: Demand, available: Callable[[WorkerEntry], bool]) -> Choice | None:
        """A worker with the key ready, else one with the image cached, else one with room."""
        virtualization, image = demand.virtualization, demand.image
        for shelf in (
            ("ready", virtualization, image, demand.cpu),
            ("cached", virtualization, image),
            ("room", virtualization),
        ):
            workers = self._shelves.get(shelf, {})
            for worker in workers.values():
                if worker.worker_id in demand.refused_by or not worker.fits(demand.cpu):
                    continue
                if available(worker) and (key := key_on(worker, demand)):
                    workers[worker.worker_id] = workers.pop(worker.worker_id)
                    return worker, key
        return None

    def _shelve(self, worker: WorkerEntry, shelves: set[_Shelf]) -> None:
        before = self._shelved_on.get(worker.worker_id, set())
        for shelf in before - shelves:
            del self._shelves[shelf][worker.worker_id]
            if not self._shelves[shelf]:
                del self._shelves[shelf]
        for shelf in shelves - before:
            self._shelves.setdefault(shelf, {})[worker.worker_id] = worker
        self._shelved_on[worker.worker_id] = shelves


def key_on(worker: WorkerEntry, demand: Demand) -> PoolKey | None:
    """The key that this worker would serve the demand with, if it ever could."""
    offer = worker.report.offers.get(demand.virtualization)
    if offer is None or (demand.needs_network_policy and not offer.enforces_network):
        return None
    image = demand.image or offer.default_image
    if image is None:
        return None
    key = PoolKey(demand.virtualization, image, demand.cpu)
    return key if worker.serves(key) else None


def unsatisfiable(demand: Demand, workers: Iterable[WorkerEntry]) -> ApiError:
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
        reason = f"network: {name} cannot enforce a policy; leave it out, or use container or qemu"
    elif demand.image is None:
        reason = f"image: {name} has no default image here; name one"
    else:
        patterns = ", ".join(sorted({pattern for offer in offers for pattern in offer.allowed_images}))
        reason = (
            f"image: no {name} worker with {demand.cpu} cores allows {demand.image}; on offer: {patterns}"
        )
    return ApiError(400, "unsatisfiable", reason)


def _shelves_of(worker: WorkerEntry) -> Iterator[_Shelf]:
    # A create that names no image gets the worker's default, so that image is also filed under None.
    for virtualization, offer in worker.report.offers.items():
        yield ("room", virtualization)
        for image in offer.cached_images:
            yield ("cached", virtualization, image)
            if image == offer.default_image:
                yield ("cached", virtualization, None)
    for key in worker.pools:
        if worker.unreserved_ready(key) > 0:
            yield ("ready", *key)
            serving = worker.report.offers.get(key.virtualization)
            if serving and key.image == serving.default_image:
                yield ("ready", key.virtualization, None, key.cpu)
