"""The fleet's warm targets, recomputed when what they rest on has changed."""

import math
from collections import Counter
from dataclasses import replace

from traforetto.common.fleet import Heartbeat, PoolKey, Target
from traforetto.common.storage import SAVED
from traforetto.controller.catalog import Catalog
from traforetto.controller.config import LiveConfig
from traforetto.controller.registry import Registry, WorkerEntry
from traforetto.warmup.allocation import allocate
from traforetto.warmup.fairness import Quota, fair_demand
from traforetto.warmup.packing import Room

# Allocation looks at the whole fleet, so a larger fleet waits longer between runs.
_PAUSE_SECONDS_PER_WORKER = 0.002
# Demand is summed in whole millionths, so that taking a report out again leaves exactly nothing.
_PARTS = 10**6


class Targets:
    def __init__(self, config: LiveConfig, registry: Registry, catalog: Catalog) -> None:
        self.demand: dict[PoolKey, float] = {}
        self._config = config
        self._registry = registry
        self._catalog = catalog
        self._counts: dict[str, dict[PoolKey, int]] = {}
        self._heard: dict[str, Heartbeat] = {}
        self._demand_parts: Counter[tuple[str, PoolKey]] = Counter()
        self._stale = True
        self._computed_at = float("-inf")
        self._config_revision = 0

    def mark_stale(self) -> None:
        self._stale = True

    def hear(self, worker: WorkerEntry) -> None:
        """Workers keep the history of their own creates, so a new controller starts with the old demand."""
        report, before = worker.report, self._heard.get(worker.worker_id)
        self._heard[worker.worker_id] = report
        self._count_demand(report, 1)
        if before is not None:
            self._count_demand(before, -1)
        if before is None or report.settled or report.holdings or _grounds(before) != _grounds(report):
            self.mark_stale()

    def forget(self, worker: WorkerEntry) -> None:
        self._count_demand(self._heard.pop(worker.worker_id), -1)
        self._counts.pop(worker.worker_id, None)
        self.mark_stale()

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

    def _count_demand(self, report: Heartbeat, sign: int) -> None:
        for pool in report.pools:
            # An older worker does not say whose its demand is.
            for client_id, demand in (pool.demand_by_client or {"": pool.demand}).items():
                if parts := round(demand * _PARTS):
                    self._demand_parts[client_id, pool.key] += sign * parts

    def _recompute(self, now: float) -> None:
        self._demand_parts = +self._demand_parts
        by_client: dict[str, dict[PoolKey, float]] = {}
        saved_on: dict[str, set[PoolKey]] = {}
        for (client_id, key), parts in self._demand_parts.items():
            if key.image.startswith(SAVED):
                if (found := self._catalog.key_to_warm(client_id, key)) is None:
                    continue
                key = found[0]
                for worker_id in found[1]:
                    saved_on.setdefault(worker_id, set()).add(key)
            weights = by_client.setdefault(client_id, {})
            weights[key] = weights.get(key, 0) + parts / _PARTS
        fair = fair_demand(by_client, self._quota_of)
        self.demand = fair.weights
        workers = [
            worker
            for worker in self._registry.workers.values()
            if self._registry.available(worker, now) and not worker.draining
        ]
        floors = {key: table.min_count for key, table in self._config.pools.items() if table.min_count}
        rooms = [self._room_of(worker, saved_on.get(worker.worker_id, set())) for worker in workers]
        counts = allocate(rooms, fair.weights, floors, fair.wishes, fair.ceilings).targets
        self._counts = {worker.worker_id: count for worker, count in zip(workers, counts, strict=True)}
        self._stale = False
        self._computed_at = now
        self._config_revision = self._config.revision

    def _quota_of(self, client_id: str) -> Quota:
        table = self._config.quota_for(client_id) if client_id else None
        limits = (table.max_sandboxes, table.max_cpu) if table else ()
        return Quota(*(math.inf if limit is None else limit for limit in limits))

    def _room_of(self, worker: WorkerEntry, saved: set[PoolKey]) -> Room:
        report = worker.report
        free = report.total.minus(report.leased)
        if report.max_warm is not None:
            free = free._replace(live=min(free.live, report.max_warm))
        if worker.disk_full:
            free = free._replace(live=0)
        # A script that has been edited since it failed deserves a new try.
        failing = [
            key for key, digest in worker.failing.items() if digest == self._config.warmup_for(key).digest
        ]
        return Room(report.total, free, replace(worker.serves, saved=frozenset(saved)), worker.warm, failing)


def _grounds(report: Heartbeat) -> object:
    """What cannot wait for the next periodic run. Mere decay can."""
    return (
        report.leased,
        report.stopping,
        {(pool.key, pool.failing) for pool in report.pools if pool.demand or pool.failing},
    )
