"""The controller's table of workers: each one's last heartbeat, its reservations, and whether it is still reporting."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import structlog
from cachetools import TTLCache

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.nix import is_nix
from traforetto.common.api.storage import SAVED, without_digest
from traforetto.common.auth.sealing import fleet_sealer
from traforetto.common.protocol.capacity import Sizing, Usage
from traforetto.common.protocol.heartbeats import Heartbeat, SandboxReport, version_mismatch
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.protocol.pools import PoolKey
from traforetto.common.protocol.roster import MISSED_HEARTBEATS

log = structlog.get_logger()

_MAX_INCOMPATIBLE = 100_000


@dataclass(frozen=True, slots=True)
class Reservation:
    sandbox: SandboxReport
    key: PoolKey
    usage: Usage
    expires_at: float


@dataclass(frozen=True, slots=True)
class ServedKeys:
    """A predicate for the pool keys that a worker could ever serve. Workers that are set up alike have equal ones."""

    cores: int
    images: tuple[tuple[str, tuple[str, ...]], ...]  # the allowed patterns of each virtualization
    saved: frozenset[PoolKey] | None = None  # where only those saved images count that the worker has
    nix: frozenset[str] = frozenset()  # the virtualizations that fetch Nix images

    def __call__(self, key: PoolKey) -> bool:
        if self.saved is not None and key.image.startswith(SAVED) and key not in self.saved:
            return False
        if is_nix(key.image) and key.virtualization not in self.nix:
            return False
        return key.cpu <= self.cores and any(
            fnmatchcase(without_digest(key.image), pattern)
            for virtualization, patterns in self.images
            if virtualization == key.virtualization
            for pattern in patterns
        )


class WorkerEntry:
    """A worker's last report, with the placements that it has not seen yet."""

    def __init__(self, report: Heartbeat, now: float, secrets: Sequence[bytes]) -> None:
        self.worker_id = worker_id_for(report.hostname)
        self.sealer = fleet_sealer(secrets, report.ticket_salt)
        self.draining = report.draining
        self.reservations: dict[str, Reservation] = {}
        self._reserved_keys: Counter[PoolKey] = Counter()
        self._reserved = Usage()
        self.update(report, now)

    def update(self, report: Heartbeat, now: float) -> None:
        self.report = report
        self.reported_at = now
        self.http_base = report.url.encode()
        self.socket_base = b"ws" + self.http_base.removeprefix(b"http")
        images = sorted((name, tuple(offer.allowed_images)) for name, offer in report.offers.items())
        nix = frozenset(name for name, offer in report.offers.items() if offer.fetches_nix)
        self.serves = ServedKeys(report.total.cpu, tuple(images), nix=nix)
        sizings = [offer.sizing for offer in report.offers.values()]
        self.least_mib_per_cpu = min((one.mib_per_cpu / one.overcommit for one in sizings), default=0)
        self.pools = {pool.key: pool for pool in report.pools}
        self.warm = {pool.key: count for pool in report.pools if (count := pool.ready + pool.booting)}
        self.failing = {pool.key: pool.failed_warmup for pool in report.pools if pool.failing}
        self.sandboxes = {sandbox.sandbox_id: sandbox for sandbox in report.sandboxes}

    @property
    def free(self) -> Usage:
        return self.report.total.minus(self.report.leased).minus(self._reserved)

    def unreserved_ready(self, key: PoolKey) -> int:
        pool = self.pools.get(key)
        return pool.ready - self._reserved_keys[key] if pool else 0

    def unreserved_warm(self, key: PoolKey) -> int:
        """The key's ready or booting guests that no reservation counts on."""
        return self.warm.get(key, 0) - self._reserved_keys[key]

    def sizing(self, request: PlacementRequest) -> Sizing:
        return self.report.offers[request.virtualization].sizing

    def usage_of(self, request: PlacementRequest) -> Usage:
        return self.sizing(request).usage(request.cpu, request.memory_mib)

    def has_the_memory(self, request: PlacementRequest) -> bool:
        """Whether the guest fits in the worker's whole memory, which no overcommit lets one guest exceed."""
        return (
            self.sizing(request).memory_mib(request.cpu, request.memory_mib) <= self.report.total.memory_mib
        )

    def fits(self, request: PlacementRequest) -> bool:
        return self.usage_of(request).within(self.free) and self.has_the_memory(request)

    def reserve(self, reservation: Reservation) -> None:
        self.reservations[reservation.sandbox.sandbox_id] = reservation
        self._reserved_keys[reservation.key] += 1
        self._reserved = self._reserved.plus(reservation.usage)

    def release(self, sandbox_id: str) -> None:
        reservation = self.reservations.pop(sandbox_id, None)
        if reservation is not None:
            self._reserved_keys[reservation.key] -= 1
            if not self._reserved_keys[reservation.key]:
                del self._reserved_keys[reservation.key]
            self._reserved = self._reserved.minus(reservation.usage)


class WorkerRegistry:
    def __init__(
        self, heartbeat_seconds: float, forget_seconds: float, secrets: Sequence[bytes], settled_at: float
    ) -> None:
        """Until `settled_at`, workers of an earlier controller may still be about to register."""
        self.workers: dict[str, WorkerEntry] = {}
        # Both hold hostnames by worker id: of those that an earlier controller knew, and of other releases.
        self.missing: dict[str, str] = {}
        self.incompatible = TTLCache[str, str](_MAX_INCOMPATIBLE, forget_seconds)
        self.settled_at = settled_at
        self.retry_after = math.ceil(heartbeat_seconds)
        self._silence_seconds = MISSED_HEARTBEATS * heartbeat_seconds
        self.forget_seconds = forget_seconds
        self._secrets = secrets

    def available(self, worker: WorkerEntry, now: float) -> bool:
        return now - worker.reported_at <= self._silence_seconds and not worker.report.shutting_down

    def forgotten(self, worker: WorkerEntry, now: float) -> bool:
        return now - worker.reported_at > self.forget_seconds

    def route(self, worker_id: str, now: float) -> WorkerEntry:
        worker = self.workers.get(worker_id)
        if worker is not None and self.available(worker, now):
            return worker
        if worker_id in self.incompatible:
            raise _mismatch(self.incompatible[worker_id])
        if worker is None and now < self.settled_at:
            raise self.unavailable("the controller has just started, and this worker has not registered yet")
        if worker is None and worker_id in self.missing:
            raise self.unavailable(f"this sandbox's worker, {self.missing[worker_id]!r}, is not reporting")
        if worker is None or self.forgotten(worker, now):
            raise ApiError("unknown_worker", "no worker with this id is registered; check the id")
        raise self.unavailable(f"this sandbox's worker, {worker.report.hostname!r}, is not reporting")

    def reject_version(self, hostname: str) -> ApiError:
        """The error for a worker of another release. It is remembered, so that its sandboxes do not seem gone."""
        worker_id, error = worker_id_for(hostname), _mismatch(hostname)
        if worker_id not in self.incompatible:
            log.error("worker_refused", worker_id=worker_id, hostname=hostname, reason=error.message)
        self.incompatible[worker_id] = hostname
        return error

    def version_error(self) -> ApiError | None:
        """The error about one of the workers of another release, if there are any."""
        return next(map(_mismatch, self.incompatible.values()), None)

    def check_versions(self) -> None:
        """Raise if every known worker is of another release, since the fleet would otherwise seem empty."""
        if not self.workers and (error := self.version_error()):
            raise error

    def still_starting(self) -> ApiError:
        return self.unavailable("the controller has just started and is waiting for its workers")

    def is_new_fleet(self, epoch: str) -> bool:
        """Whether there are workers, and none of them has ever known another controller."""
        return bool(self.workers) and all(
            one.report.first_epoch in ("", epoch) for one in self.workers.values()
        )

    def unavailable(self, reason: str) -> ApiError:
        return ApiError("worker_unavailable", f"{reason}; try again", retry_after=self.retry_after)

    def entry_for_new_boot(self, report: Heartbeat, now: float) -> WorkerEntry:
        worker_id = worker_id_for(report.hostname)
        known = self.workers.get(worker_id)
        if known and known.report.instance_id != report.instance_id and self.available(known, now):
            raise ApiError(
                "duplicate_hostname",
                f"a live worker at {known.report.url} already has the hostname {known.report.hostname!r}; "
                "give this one another --hostname",
            )
        self.incompatible.pop(worker_id, None)
        return WorkerEntry(report, now, self._secrets)


def _mismatch(hostname: str) -> ApiError:
    return version_mismatch(f"the worker {hostname!r}")
