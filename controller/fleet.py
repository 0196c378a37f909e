"""The controller's whole state in memory, and the rules that place a create on a worker or say why none can take it."""

import asyncio
import time
from collections import deque
from collections.abc import Iterable
from itertools import islice

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, idempotency_conflict, no_capacity, volume_not_found
from traforetto.common.api.ids import new_id, new_sandbox_id, worker_id_for, worker_id_in
from traforetto.common.api.storage import without_digest
from traforetto.common.protocol.capacity import limit_met
from traforetto.common.protocol.heartbeats import Heartbeat, SandboxReport
from traforetto.common.protocol.placement import PlacementRequest, Ticket
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.accounts import ClientUsage
from traforetto.controller.catalog import Catalog, HeldVolume
from traforetto.controller.config import LiveConfig
from traforetto.controller.members import Members
from traforetto.controller.name_guard import NameGuard
from traforetto.controller.placement import ANYWHERE, Choice, Placer, StorageLocality, key_on, unsatisfiable
from traforetto.controller.registry import Reservation, WorkerEntry, WorkerRegistry
from traforetto.controller.roster_rows import Member
from traforetto.controller.targets import Targets

_WORKERS_EXPLAINED = 3
_JOINING_SECONDS = 2


class Fleet:
    def __init__(self, config: LiveConfig, registry: WorkerRegistry) -> None:
        self.epoch = new_id("epoch")
        self.registry = registry
        self.catalog = Catalog()
        self.targets = Targets(config, registry, self.catalog)
        self.deleting_volumes: set[str] = set()  # by their ids
        self.config = config
        self._placer = Placer()
        self.accounts = ClientUsage()
        self.members = Members(registry, self.catalog, self.accounts)
        self.guard = NameGuard(registry, self.catalog, self.members)
        self._expiring: deque[tuple[WorkerEntry, Reservation]] = deque()

    @property
    def with_registry(self) -> list[str]:
        """The ids of the workers that have an OCI registry."""
        return [one.worker_id for one in self.registry.workers.values() if one.report.stores.registry]

    def heartbeat(self, report: Heartbeat, now: float) -> WorkerEntry:
        worker = self.registry.workers.get(worker_id_for(report.hostname))
        if worker is None or worker.report.boot_id != report.boot_id:
            worker = self._register(report, now)
        elif report.sequence <= worker.report.sequence:
            return worker
        before = worker.sandboxes
        self.targets.ingest(worker.report, report)
        worker.update(report, now)
        self.catalog.ingest(worker.worker_id, report)
        self.members.ingest(worker, now)
        for sandbox_id in (*before.keys() - worker.sandboxes.keys(), *report.settled):
            if sandbox_id not in worker.sandboxes:
                worker.release(sandbox_id)
                self.accounts.remove(sandbox_id)
        for sandbox in report.sandboxes:
            worker.release(sandbox.sandbox_id)
            self.accounts.add(sandbox)
        self._placer.reindex(worker)
        return worker

    def place(self, request: PlacementRequest, now: float) -> tuple[WorkerEntry, Ticket]:
        """Choose a worker and reserve capacity on it in one step, so that a burst cannot overbook it."""
        self._expire_reservations(now)
        self.registry.check_versions()
        if (earlier := self.accounts.sandbox_with_key(request.idempotency)) is not None:
            return self._place_again(earlier, request, now)
        quota = self.config.quota_for(request.client_id)
        if now < self.registry.settled_at and (quota or request.idempotency or not self.registry.workers):
            # A worker that has yet to register may hold this client's sandboxes, or the one that this key made.
            raise self.registry.still_starting()
        if quota is not None:
            self.accounts.check(request.client_id, request.cpu, quota)
        worker, key = self._choose(request, now)
        if quota is not None and request.memory_mib is not None:
            cores = worker.sizing(request).quota_cores(request.cpu, request.memory_mib)
            self.accounts.check(request.client_id, cores, quota)
        sandbox_id = new_sandbox_id(worker.worker_id)
        self._reserve(worker, sandbox_id, key, request, now)
        return worker, self._ticket(worker, sandbox_id, key, request, now)

    def reporting(self, worker_ids: Iterable[str]) -> list[WorkerEntry]:
        now, workers = time.monotonic(), self.registry.workers
        return [workers[one] for one in worker_ids if self.registry.available(workers[one], now)]

    def find_volume(self, client_id: str, name: str) -> HeldVolume:
        """The one volume that the name means. Raises if there is none, or if that is not certain."""
        self.guard.check_volume(client_id, name)
        inventory = self.catalog.of(client_id)
        if name in inventory.conflicts:
            copies = inventory.conflicts[name]
            raise ApiError(
                "volume_conflict",
                f"{len(copies)} of your volumes are called {name!r}. Use them as {' and '.join(copies)}; "
                "once all but one are deleted, that one has the name again",
                volumes=copies,
            )
        volume = inventory.volumes.get(name)
        if volume is None or volume.report.volume_id in self.deleting_volumes:
            raise volume_not_found(name)
        return volume

    def workers_with(self, client_id: str, volume: HeldVolume) -> set[str]:
        """The workers that can mount a volume. One with its own volume of that name would use that, and is left out."""
        workers, store = self.registry.workers.values(), volume.report.store
        sharing = {one.worker_id for one in workers if one.report.stores.shared_store == store}
        for other in self.catalog.of(client_id).volumes.values():
            if other.report.name == volume.report.name and other is not volume:
                sharing.difference_update(other.workers)
        return {*volume.workers, *sharing}

    def hostnames(self, worker_ids: Iterable[str]) -> list[str]:
        return sorted(self.registry.workers[one].report.hostname for one in worker_ids)

    def knows_all(self, now: float) -> bool:
        """Whether every worker has either reported its images and volumes, or is known to be away."""
        if now < self.registry.settled_at or self.members.are_joining():
            return False
        if not self.members.settled:  # the wait for an earlier controller's workers has just ended
            self.members.review(now)
        return True

    async def wait_if_new(self) -> None:
        """Wait out the start of a brand-new fleet. After a restart it returns, and callers are told to try again."""
        while time.monotonic() < self.registry.settled_at and self.registry.is_new_fleet(self.epoch):
            await asyncio.sleep(0.05)

    async def wait_until_known(self) -> None:
        self.registry.check_versions()
        await self.wait_if_new()
        deadline = time.monotonic() + _JOINING_SECONDS
        while not self.knows_all(now := time.monotonic()):
            if now < self.registry.settled_at or now > deadline:
                raise self.registry.still_starting()
            await asyncio.sleep(0.05)

    def retire(self, worker_id: str, now: float) -> list[Member]:
        """Give up on the absent members that have this worker id, and return them."""
        worker = self.registry.workers.get(worker_id)
        if worker is not None and not self.registry.available(worker, now):
            self._forget(worker, now)
        away = {
            instance_id: member
            for instance_id, member in self.members.all.items()
            if member.worker_id == worker_id and not self.members.is_present(instance_id)
        }
        for instance_id in away:
            self.guard.retire(instance_id)
        self.members.review(now)
        return list(away.values())

    def set_draining(self, worker: WorkerEntry, draining: bool) -> None:
        worker.draining = draining
        self._placer.reindex(worker)
        self.targets.stale = True

    def sweep(self, now: float) -> list[WorkerEntry]:
        """Drop lapsed reservations and long-silent workers, and return those workers."""
        self._expire_reservations(now)
        gone = [worker for worker in self.registry.workers.values() if self.registry.forgotten(worker, now)]
        for worker in gone:
            self._forget(worker, now)
        self.members.review(now)
        return gone

    def _register(self, report: Heartbeat, now: float) -> WorkerEntry:
        worker = self.registry.entry_for_new_boot(report, now)
        if (previous := self.registry.workers.get(worker.worker_id)) is not None:
            if previous.report.instance_id == report.instance_id:
                worker.draining = previous.draining
            self._forget(previous, now)
        self.registry.workers[worker.worker_id] = worker
        self.targets.stale = True
        return worker

    def _forget(self, worker: WorkerEntry, now: float) -> None:
        self.members.forget(worker, now)
        for sandbox_id in (*worker.sandboxes, *worker.reservations):
            worker.release(sandbox_id)
            self.accounts.remove(sandbox_id)
        self._placer.remove(worker)
        self.targets.forget(worker)
        self.catalog.forget(worker.worker_id)
        del self.registry.workers[worker.worker_id]

    def _choose(self, request: PlacementRequest, now: float) -> Choice:
        if request.hops >= limits.MAX_PLACEMENT_HOPS:
            raise no_capacity(f"{request.hops} workers in a row turned out to be full; try again")
        if request.only_worker is not None:
            worker = self.registry.route(request.only_worker, now)
            key = key_on(worker, request)
            if key and not worker.draining and worker.fits(request):
                return worker, key
            cause = self._why_full(worker, request, now) if key else "it no longer offers that image or size"
            raise no_capacity(f"a fork runs beside its parent, and that worker has no room: {cause}")
        locality = self._locality_of(request, now) if request.volumes or request.image_asked else ANYWHERE
        if choice := self._placer.choose(
            request, lambda worker: self.registry.available(worker, now), locality
        ):
            return choice
        if not self.registry.workers:
            raise no_capacity("no worker is registered; start one with: traforetto worker --controller URL")
        full, serving = self._placer.lacking_disk(request, locality)
        if full and full == serving:
            raise ApiError(
                "disk_full",
                f"no {request.virtualization} worker has disk left for this client; delete sandboxes, "
                "stopped ones too, or raise disk_mib",
            )
        examples = list(islice(self._placer.large_enough(request, locality), _WORKERS_EXPLAINED))
        if examples and (ties := self._ties(request, locality)):
            raise self._locality_error(request, ties, list(self._placer.large_enough(request, locality)), now)
        if now < self.registry.settled_at or examples:
            causes = "".join(
                f"{one.report.hostname}: {self._why_full(one, request, now)}. " for one in examples
            )
            disks = f", and {full} of {serving} lack the disk" if full else ""
            raise no_capacity(
                f"no {request.virtualization} worker has room for cpu={request.cpu}{disks}. "
                f"{causes}Try again, or delete a sandbox"
            )
        workers = self.registry.workers
        if locality is not ANYWHERE:
            near = [one for name, one in workers.items() if self._placer.set_of([name]) & locality.among]
            raise unsatisfiable(request, near)
        # Workers of one kind differ only in their memory.
        raise unsatisfiable(request, workers.values() if serving else self._placer.one_of_each_kind())

    def _locality_of(self, request: PlacementRequest, now: float) -> StorageLocality:
        inventory, locality = self.catalog.of(request.client_id), ANYWHERE
        if request.image_asked and request.image:
            held = inventory.images.get(request.image.partition("@")[2])
            having = self._placer.set_of(held.workers if held else ())
            locality = StorageLocality(
                having | self._placer.set_of(self.with_registry if request.image_pushed else ()), having
            )
            if not locality.among:
                raise ApiError("image_unavailable", f"image: no worker has {request.image_asked} any more")
        for name in request.volumes:
            if not self.knows_all(now):
                raise self.registry.still_starting()
            workers = self.workers_with(request.client_id, self.find_volume(request.client_id, name))
            locality = locality._replace(among=locality.among & self._placer.set_of(workers))
            if not locality.among:
                raise ApiError(
                    "unsatisfiable",
                    f"volumes: {name} is on another worker than the rest of what this create names. Save the image "
                    "from a sandbox that has the volume, or set image_registry and shared_volumes_dir",
                )
        return locality

    def _ties(self, request: PlacementRequest, locality: StorageLocality) -> list[str]:
        """Name the saved image and the volumes that keep a create from some of the fleet's workers."""
        if locality is ANYWHERE or locality.among == self._placer.set_of(self.registry.workers):
            return []
        image = [f"the image {request.image_asked}"] if request.image_asked else []
        volumes = [f"the volume {name}" for name in request.volumes]
        return volumes if volumes and request.image_pushed else image + volumes

    def _locality_error(
        self, request: PlacementRequest, ties: list[str], workers: list[WorkerEntry], now: float
    ) -> ApiError:
        if not any(self.registry.available(worker, now) for worker in workers):
            return self.guard.away((one.report.hostname for one in workers), f"has {' and '.join(ties)}")
        causes = "; ".join(
            f"{one.report.hostname}, where {self._why_full(one, request, now)}"
            for one in workers[:_WORKERS_EXPLAINED]
        )
        return no_capacity(
            f"{' and '.join(ties)} {'ties' if len(ties) == 1 else 'tie'} this create to the worker {causes}. "
            "Try again, or delete a sandbox there. With image_registry and shared_volumes_dir, any worker would do"
        )

    def _real_names(self, request: PlacementRequest) -> dict[str, str]:
        """Map the create's volumes that go by a copy name to the names that their worker knows."""
        volumes = self.catalog.of(request.client_id).volumes
        found = {name: volumes[name].report.name for name in request.volumes if name in volumes}
        return {name: real for name, real in found.items() if real != name}

    def _why_full(self, worker: WorkerEntry, request: PlacementRequest, now: float) -> str:
        if worker.draining or not self.registry.available(worker, now):
            return "it is draining" if worker.draining else "it is not reporting"
        return (
            limit_met(worker.usage_of(request), worker.free, worker.report.total) or "it refused this create"
        )

    def _place_again(
        self, sandbox_id: str, request: PlacementRequest, now: float
    ) -> tuple[WorkerEntry, Ticket]:
        """Send a repeated Idempotency-Key to the worker of the first request, which responds to both."""
        worker = self.registry.route(worker_id_in(sandbox_id), now)
        key = key_on(worker, request) or PoolKey(request.virtualization, request.image or "", request.cpu)
        reservation = worker.reservations.get(sandbox_id)
        if reservation and without_digest(reservation.key.image) == request.image_asked:
            key = key._replace(image=reservation.key.image)  # the name may have moved since the first try
        ticket = self._ticket(worker, sandbox_id, key, request, now)
        if reservation is None:
            # Nothing is reserved for this request, so its ticket may find the sandbox but never make one.
            ticket.deadline = 0
        elif reservation.key != key or reservation.usage != worker.usage_of(request):
            raise idempotency_conflict()
        else:
            worker.release(sandbox_id)
            self._reserve(worker, sandbox_id, key, request, now)
        return worker, ticket

    def _reserve(
        self, worker: WorkerEntry, sandbox_id: str, key: PoolKey, request: PlacementRequest, now: float
    ) -> None:
        cores = worker.sizing(request).quota_cores(request.cpu, request.memory_mib)
        real_names = self._real_names(request)
        sandbox = SandboxReport(
            sandbox_id=sandbox_id,
            client_id=request.client_id,
            cpu=cores,
            idempotency=request.idempotency,
            volumes=[real_names.get(name, name) for name in request.volumes],
        )
        expires_at = now + self.config.settings.reservation_seconds
        reservation = Reservation(sandbox, key, worker.usage_of(request), expires_at)
        worker.reserve(reservation)
        self.accounts.add(sandbox)
        self._expiring.append((worker, reservation))
        self._placer.restock(worker, key)

    def _ticket(
        self, worker: WorkerEntry, sandbox_id: str, key: PoolKey, request: PlacementRequest, now: float
    ) -> Ticket:
        warmup = self.config.warmup_for(key)
        # The ticket dies well before its reservation, so that a heartbeat has time to report its use.
        life = self.config.settings.reservation_seconds * 2 / 3
        return Ticket(
            sandbox_id=sandbox_id,
            demand=request,
            key=key,
            warmup_digest=warmup.digest,
            warmup_timeout_seconds=warmup.timeout_seconds,
            volume_names=self._real_names(request),
            epoch=self.epoch,
            boot_id=worker.report.boot_id,
            deadline=worker.report.clock + (now - worker.reported_at) + life,
        )

    def _expire_reservations(self, now: float) -> None:
        while self._expiring and self._expiring[0][1].expires_at <= now:
            worker, reservation = self._expiring.popleft()
            sandbox_id = reservation.sandbox.sandbox_id
            if worker.reservations.get(sandbox_id) is reservation:
                worker.release(sandbox_id)
                self.accounts.remove(sandbox_id)
                self._placer.restock(worker, reservation.key)
