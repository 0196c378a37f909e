"""The fleet's warm targets, recomputed when what they rest on has changed."""

from collections import defaultdict

from traforetto.common.fleet import PoolKey, Target
from traforetto.controller.config import LiveConfig
from traforetto.controller.registry import Registry, WorkerEntry
from traforetto.warmup.allocation import Room, allocate

# Allocation looks at the whole fleet, so a larger fleet waits longer between runs.
_PAUSE_SECONDS_PER_WORKER = 0.002


class Targets:
    def __init__(self, config: LiveConfig, registry: Registry) -> None:
        self.demand: dict[PoolKey, float] = {}
        self._config = config
        self._registry = registry
        self._counts: dict[str, dict[PoolKey, int]] = {}
        self._stale = True
        self._computed_at = float("-inf")
        self._config_revision = 0

    def mark_stale(self) -> None:
        self._stale = True

    def of(self, worker: WorkerEntry, now: float) -> list[Target]:
        age = now - self._computed_at
        stale = self._stale or self._config_revision != self._config.revision
        pause = (len(self._registry.workers) - 1) * _PAUSE_SECONDS_PER_WORKER
        if age >= pause and (stale or age >= self._config.settings.heartbeat_seconds):
            self._recompute(now)
        reported = {key: pool.target_count for key, pool in worker.pools.items() if pool.target_count}
        counts = self._counts.get(worker.worker_id, reported)
        if now < self._registry.settled_at and reported:
            # Only part of the fleet's demand is known yet, so pools stay as the last controller left them.
            counts = reported
        return [] if worker.draining else [self._target(key, count) for key, count in counts.items()]

    def _target(self, key: PoolKey, count: int) -> Target:
        warmup = self._config.warmup_for(key)
        return Target(
            virtualization=key.virtualization,
            image=key.image,
            cpu=key.cpu,
            target_count=count,
            warmup_script=warmup.script,
            warmup_timeout_seconds=warmup.timeout_seconds,
        )

    def _recompute(self, now: float) -> None:
        # Workers keep the history of their own creates, so a new controller starts with the old demand.
        demand: dict[PoolKey, float] = defaultdict(float)
        for worker in self._registry.workers.values():
            for key, pool in worker.pools.items():
                demand[key] += pool.demand
        workers = [
            worker
            for worker in self._registry.workers.values()
            if self._registry.available(worker, now) and not worker.draining
        ]
        floors = {key: table.min_count for key, table in self._config.pools.items() if table.min_count}
        counts = allocate([self._room_of(worker) for worker in workers], demand, floors)
        self.demand = dict(demand)
        self._counts = {worker.worker_id: count for worker, count in zip(workers, counts, strict=True)}
        self._stale = False
        self._computed_at = now
        self._config_revision = self._config.revision

    def _room_of(self, worker: WorkerEntry) -> Room:
        report = worker.report
        free = report.total.minus(report.leased)
        if report.max_warm is not None:
            free = free._replace(live=min(free.live, report.max_warm))
        current = {key: pool.ready + pool.booting for key, pool in worker.pools.items()}
        failing = {
            key
            for key, pool in worker.pools.items()
            if pool.failing and pool.failed_warmup == self._config.warmup_for(key).digest
        }
        return Room(report.total, free, lambda key: key not in failing and worker.serves(key), current)
