"""A model of a worker's pool, with the rules of worker/pool.py and no guests behind it."""

from types import SimpleNamespace

from benchmarks.simulator.demand import WORKER_CORES
from traforetto.common.fleet import Offer, PoolKey, Usage, usage_of
from traforetto.controller.registry import ServedKeys
from traforetto.warmup.packing import Room
from traforetto.worker.settings import HostSettings

_TOTAL = Usage(WORKER_CORES, WORKER_CORES * 1024, WORKER_CORES)
_OFFER = Offer(default_image=None, enforces_network=True, allowed_images=["*"])
_CONCURRENT_BOOTS = HostSettings.model_fields["concurrent_boots"].default


class ModelWorker:
    """It also has all that placement reads of a registered worker."""

    draining = False
    report = SimpleNamespace(total=_TOTAL, offers={"container": _OFFER})
    serves = ServedKeys(WORKER_CORES, (("container", ("*",)),))

    def __init__(self, number: int) -> None:
        self.number = number
        self.worker_id = str(number)
        self.free = _TOTAL
        self.targets: dict[PoolKey, int] = {}
        self.warm: dict[PoolKey, int] = {}
        self.warm_cores = 0
        self._booting: list[tuple[float, PoolKey]] = []  # by when each will be ready

    def room(self) -> Room:
        return Room(_TOTAL, self.free, self.serves, self.warm)

    def unreserved_warm(self, key: PoolKey) -> int:
        return self.warm.get(key, 0)

    def unreserved_ready(self, key: PoolKey) -> int:
        return self.warm.get(key, 0) - sum(booting == key for _, booting in self._booting)

    def lease(self, key: PoolKey, now: float, boot_seconds: float) -> tuple[float, list[PoolKey]]:
        """The wait for a guest, and the keys that lost one to make room."""
        self.free = self.free.minus(usage_of(key.cpu, _TOTAL))
        if key not in self.warm:
            evicted = []
            while self.warm_cores > self.free.cpu:
                evicted.append(self._evict(list(self.warm)))
            return boot_seconds, evicted
        ready_at = now
        if not self.unreserved_ready(key):
            ready_at = min(at for at, booting in self._booting if booting == key)
            self._booting.remove((ready_at, key))
        self._count(key, -1)
        return ready_at - now, []

    def release(self, key: PoolKey) -> None:
        self.free = self.free.plus(usage_of(key.cpu, _TOTAL))

    def finish_boots(self, now: float) -> list[PoolKey]:
        finished = [key for at, key in self._booting if at <= now]
        del self._booting[: len(finished)]
        return finished

    def converge(self, ready_at: float) -> tuple[list[PoolKey], list[PoolKey]]:
        """The keys that began a boot, and the keys that gave up a surplus guest for it."""
        booted, evicted = [], []
        wanted = [key for key, count in self.targets.items() if count > self.warm.get(key, 0)]
        while wanted and len(self._booting) < _CONCURRENT_BOOTS:
            key = min(wanted, key=self.unreserved_warm)
            if self.warm_cores + key.cpu <= self.free.cpu:
                self._count(key, 1)
                self._booting.append((ready_at, key))
                booted.append(key)
                if not self._deficit(key):
                    wanted.remove(key)
            elif surplus := [other for other in self.warm if self._deficit(other) < 0]:
                evicted.append(self._evict(surplus))
            else:
                wanted.remove(key)
        return booted, evicted

    def _deficit(self, key: PoolKey) -> int:
        return self.targets.get(key, 0) - self.warm.get(key, 0)

    def _evict(self, keys: list[PoolKey]) -> PoolKey:
        key = min(keys, key=lambda key: (min(self._deficit(key), 0), -self.warm[key]))
        if booting := [boot for boot in self._booting if boot[1] == key]:
            self._booting.remove(booting[-1])
        self._count(key, -1)
        return key

    def _count(self, key: PoolKey, change: int) -> None:
        self.warm_cores += change * key.cpu
        self.warm[key] = self.warm.get(key, 0) + change
        if not self.warm[key]:
            del self.warm[key]
