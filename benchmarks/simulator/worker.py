"""The simulator's model of a worker: the product's rules for its warm pool, with no guests behind them."""

from collections.abc import Iterable
from types import SimpleNamespace

from benchmarks.simulator.demand import WORKER_CORES
from traforetto.common.protocol.capacity import Usage, usage_of
from traforetto.common.protocol.heartbeats import DiskReport, Offer
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.registry import ServedKeys
from traforetto.warmup.goals import Goals
from traforetto.warmup.packing import WorkerCapacity
from traforetto.worker.settings import HostSettings

_MIB_PER_CPU = 1024
_TOTAL = Usage(WORKER_CORES, WORKER_CORES * _MIB_PER_CPU, WORKER_CORES)
_OFFER = Offer(default_image=None, enforces_network=True, allowed_images=["*"])
_CONCURRENT_BOOTS = HostSettings.model_fields["concurrent_boots"].default


class ModelWorker:
    """A worker's pool, which also stands in for the controller's `WorkerEntry` in placement."""

    draining = False
    least_mib_per_cpu = _MIB_PER_CPU
    report = SimpleNamespace(
        total=_TOTAL, offers={"container": _OFFER}, disk=DiskReport(total_mib=1, used_mib=0)
    )
    serves = ServedKeys(WORKER_CORES, (("container", ("*",)),))

    def __init__(self, number: int) -> None:
        self.number = number
        self.worker_id = str(number)
        self.free = _TOTAL
        self.warm: dict[PoolKey, list[float]] = {}  # when each guest is ready, the earliest first
        self.warm_cores = 0
        self.goals = Goals(self.warm)
        self._booting: list[tuple[float, PoolKey]] = []  # by when each will be ready

    def capacity(self) -> WorkerCapacity:
        return WorkerCapacity(
            _TOTAL, self.free, self.serves, {key: len(pool) for key, pool in self.warm.items()}
        )

    def fits(self, request: PlacementRequest) -> bool:
        return request.cpu <= self.free.cpu

    def unreserved_warm(self, key: PoolKey) -> int:
        return len(self.warm.get(key, ()))

    def unreserved_ready(self, key: PoolKey) -> int:
        return self.unreserved_warm(key) - sum(booting == key for _, booting in self._booting)

    def lease(self, key: PoolKey, now: float, boot_seconds: float) -> tuple[float, list[PoolKey]]:
        """Lease a guest. Returns the wait for it, and the keys whose guests were evicted for it."""
        self.free = self.free.minus(usage_of(key.cpu, _TOTAL))
        if key in self.warm:
            return max(self._remove(key, 0) - now, 0), []
        evicted = []
        while self.warm_cores > self.free.cpu:
            evicted.append(self._evict(self.warm))
        return boot_seconds, evicted

    def release(self, key: PoolKey) -> None:
        self.free = self.free.plus(usage_of(key.cpu, _TOTAL))

    def finish_boots(self, now: float) -> list[PoolKey]:
        finished = [key for at, key in self._booting if at <= now]
        del self._booting[: len(finished)]
        return finished

    def drop_surplus(self, now: float) -> list[PoolKey]:
        overdue = [key for key, deadline in self.goals.surplus_deadlines(now).items() if deadline <= now]
        return [self._evict([key]) for key in overdue for _ in range(-self.goals.deficit(key))]

    def start_boots(self, ready_at: float) -> tuple[list[PoolKey], list[PoolKey]]:
        """Start the boots that are due. Returns their keys, and the keys that gave up a surplus guest for them."""
        booted, evicted, goals = [], [], self.goals
        wanted = [key for key in goals.by_key if goals.deficit(key) > 0]
        while wanted and len(self._booting) < _CONCURRENT_BOOTS:
            key = goals.next_to_boot(wanted)
            if self.warm_cores + key.cpu <= self.free.cpu:
                self.warm.setdefault(key, []).append(ready_at)
                self.warm_cores += key.cpu
                self._booting.append((ready_at, key))
                booted.append(key)
                if not goals.deficit(key):
                    wanted.remove(key)
            elif goals.may_replace(key) and (surplus := goals.surplus()):
                evicted.append(self._evict(surplus))
            else:
                wanted.remove(key)
        return booted, evicted

    def _evict(self, keys: Iterable[PoolKey]) -> PoolKey:
        key = self.goals.least_missed(keys)
        assert key is not None
        self._remove(key, -1)
        return key

    def _remove(self, key: PoolKey, position: int) -> float:
        ready_at = self.warm[key].pop(position)
        if (ready_at, key) in self._booting:
            self._booting.remove((ready_at, key))
        self.warm_cores -= key.cpu
        if not self.warm[key]:
            del self.warm[key]
        return ready_at
