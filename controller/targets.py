"""Works out how many warm guests each worker should keep, again whenever demand, leases or the config change."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from operator import add

from traforetto.common.api.storage import SAVED
from traforetto.common.protocol.heartbeats import Heartbeat
from traforetto.common.protocol.pools import PoolKey, Target
from traforetto.controller.catalog import Catalog
from traforetto.controller.config import LiveConfig
from traforetto.controller.registry import WorkerEntry, WorkerRegistry
from traforetto.warmup.fairness import Quota
from traforetto.warmup.goals import Goal
from traforetto.warmup.history import forecast
from traforetto.warmup.packing import WorkerCapacity
from traforetto.warmup.plan import KEEP_SECONDS, DemandForecast, WarmPlan

# Allocation looks at the whole fleet, so a larger fleet waits longer between runs.
_PAUSE_SECONDS_PER_WORKER = 0.002
_QUIET_PAUSE_SECONDS_PER_WORKER = 0.01  # while its leases, its workers and its keys stay the same
_NEGLIGIBLE = 1e-12
_Stream = tuple[str, PoolKey]  # one client's creates of one key


class Targets:
    def __init__(self, config: LiveConfig, registry: WorkerRegistry, catalog: Catalog) -> None:
        self.demand: dict[PoolKey, float] = {}
        self._config = config
        self._registry = registry
        self._catalog = catalog
        self._plan: WarmPlan | None = None
        self._planned: dict[str, int] = {}  # each worker's index in the plan
        self._targets: dict[str, list[Target]] = {}  # by worker, as worked out so far from the plan
        self.stale = True
        self._computed_at = self._counted_at = float("-inf")
        self._config_revision = 0

    def ingest(self, before: Heartbeat, report: Heartbeat) -> None:
        """Mark the targets stale if a worker's new report differs from its last in what they depend on."""
        if report.settled or report.inventories or _inputs_of(before) != _inputs_of(report):
            self.stale = True

    def forget(self, worker: WorkerEntry) -> None:
        self._planned.pop(worker.worker_id, None)
        self.stale = True

    def of(self, worker: WorkerEntry, now: float) -> list[Target]:
        if self._is_due(now):
            self._recompute(now)
        if worker.draining:
            return []
        # While only part of the fleet's demand is known, pools stay as the last controller left them.
        unsettled = now < self._registry.settled_at and any(one.target_count for one in worker.report.pools)
        if self._plan is None or worker.worker_id not in self._planned or unsettled:
            return [
                self._target(key, Goal(pool.target_count, keep_seconds=KEEP_SECONDS))
                for key, pool in worker.pools.items()
                if pool.target_count or key in worker.warm
            ]
        if worker.worker_id not in self._targets or self._config_revision != self._config.revision:
            goals = self._plan.goals(self._planned[worker.worker_id])
            self._targets[worker.worker_id] = [self._target(key, goal) for key, goal in goals.items()]
        return self._targets[worker.worker_id]

    def _is_due(self, now: float) -> bool:
        age, others = now - self._computed_at, len(self._registry.workers) - 1
        period = self._config.settings.heartbeat_seconds
        if age < others * _PAUSE_SECONDS_PER_WORKER:
            return False
        if self.stale or self._config_revision != self._config.revision:
            return True
        if age >= max(period, others * _QUIET_PAUSE_SECONDS_PER_WORKER):
            return True
        if now - self._counted_at < period:
            return False
        self._counted_at = now  # no report says that a worker has fallen silent
        return self._planned.keys() != {worker.worker_id for worker in self._in_service(now)}

    def _in_service(self, now: float) -> list[WorkerEntry]:
        registry = self._registry
        return [one for one in registry.workers.values() if registry.available(one, now) and not one.draining]

    def _target(self, key: PoolKey, goal: Goal) -> Target:
        warmup = self._config.warmup_for(key)
        return Target(
            virtualization=key.virtualization,
            image=key.image,
            cpu=key.cpu,
            target_count=goal.target,
            warmup_script=warmup.script,
            warmup_timeout_seconds=warmup.timeout_seconds,
            urgent_count=goal.urgent,
            worth=goal.worth,
            keep_seconds=goal.keep_seconds,
        )

    def _recompute(self, now: float) -> None:
        saved_on: dict[str, set[PoolKey]] = {}

        def key_to_warm(client_id: str, key: PoolKey) -> PoolKey | None:
            if not key.image.startswith(SAVED):
                return key
            if (found := self._catalog.key_to_warm(client_id, key)) is None:
                return None
            for worker_id in found[1]:
                saved_on.setdefault(worker_id, set()).add(found[0])
            return found[0]

        demand = _forecast_demand([one.report for one in self._registry.workers.values()], key_to_warm)
        workers = self._in_service(now)
        floors = {key: table.min_count for key, table in self._config.pools.items() if table.min_count}
        capacities = [self._capacity_of(worker, saved_on.get(worker.worker_id, set())) for worker in workers]
        self._plan = WarmPlan(self._config.settings.allocation, capacities, demand, floors, self._quota_of)
        self._planned = {worker.worker_id: index for index, worker in enumerate(workers)}
        self.demand = self._plan.demand
        self.stale = False
        self._targets.clear()
        self._computed_at = self._counted_at = now
        self._config_revision = self._config.revision

    def _quota_of(self, client_id: str) -> Quota:
        table = self._config.quota_for(client_id)
        limits = (table.max_sandboxes, table.max_cpu) if table else ()
        return Quota(*(math.inf if limit is None else limit for limit in limits))

    def _capacity_of(self, worker: WorkerEntry, saved: set[PoolKey]) -> WorkerCapacity:
        report = worker.report
        free = report.total.minus(report.leased)
        if report.max_warm is not None:
            free = free._replace(live=min(free.live, report.max_warm))
        if report.disk.full:
            free = free._replace(live=0)
        # A script that has been edited since it failed deserves a new try.
        failing = [
            key for key, digest in worker.failing.items() if digest == self._config.warmup_for(key).digest
        ]
        serves = replace(worker.serves, saved=frozenset(saved))
        return WorkerCapacity(report.total, free, serves, worker.warm, failing)


def _inputs_of(report: Heartbeat) -> object:
    """The parts of a report whose change cannot wait for the next periodic run. Mere decay of demand can."""
    return (
        report.leased,
        report.shutting_down,
        report.disk.full,
        {(pool.key, pool.failing) for pool in report.pools if pool.demand_by_client or pool.failing},
    )


def _forecast_demand(
    reports: Collection[Heartbeat], key_to_warm: Callable[[str, PoolKey], PoolKey | None]
) -> DemandForecast:
    """Sum the demand that workers report. They keep its history, so it outlasts a controller."""
    recent: defaultdict[_Stream, float] = defaultdict(float)
    histories: defaultdict[_Stream, list[float]] = defaultdict(lambda: [0.0] * 4)
    boots: defaultdict[PoolKey, list[float]] = defaultdict(list)
    for report in reports:
        for pool in report.pools:
            if pool.boot_seconds:
                boots[pool.key].append(pool.boot_seconds)
            for client_id, counts in pool.history.items():
                stream = client_id, pool.key
                histories[stream] = list(map(add, histories[stream], counts))
            for client_id, weight in pool.demand_by_client.items():
                recent[client_id, pool.key] += weight
    rates = forecast(histories, max((report.history_seconds for report in reports), default=0))

    def by_client(amounts: dict[_Stream, float]) -> dict[str, dict[PoolKey, float]]:
        found: dict[str, dict[PoolKey, float]] = {}
        for (client_id, named), amount in amounts.items():
            if amount > _NEGLIGIBLE and (key := key_to_warm(client_id, named)) is not None:
                own = found.setdefault(client_id, {})
                own[key] = own.get(key, 0) + amount
        return found

    return DemandForecast(
        by_client(recent), by_client(rates), {key: sum(one) / len(one) for key, one in boots.items()}
    )
