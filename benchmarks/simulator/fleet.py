"""One run of the simulator: the real placement and allocation over model workers, in virtual time."""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, Protocol, cast

from benchmarks.simulator.demand import HOUR, Create, Scenario
from benchmarks.simulator.worker import ModelWorker
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.protocol.pools import PoolKey
from traforetto.controller.placement import Placer
from traforetto.controller.registry import WorkerEntry
from traforetto.warmup.goals import Goal
from traforetto.warmup.packing import WorkerCapacity

_HEARTBEAT_SECONDS = 2
# Longer than the controller's own pause between allocations, so that large fleets simulate in seconds.
_PAUSE_SECONDS_PER_WORKER = 0.1
_LONGEST_PAUSE_SECONDS = 15


class Policy(Protocol):
    @property
    def keeps_surplus(self) -> bool:
        """Whether a surplus guest stays for as long as nothing needs its place."""

    def record(self, key: PoolKey, now: float) -> None: ...

    def goals(self, capacities: Sequence[WorkerCapacity], now: float) -> Sequence[Mapping[PoolKey, Goal]]: ...


@dataclass(frozen=True)
class Outcome:
    hit_rate: float
    p95_wait_seconds: float
    idle_core_hours: float  # of warm and booting guests, for each hour that was measured
    boots_per_create: float
    served: int
    refused: int


class Simulation:
    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        self._scenario = scenario
        self._policy = policy
        self._workers = [ModelWorker(number) for number in range(scenario.workers)]
        self._placer = Placer()
        for worker in self._workers:
            self._placer.reindex(cast(WorkerEntry, worker))
        self._demands = {key: PlacementRequest(client_id="", **key._asdict()) for key in scenario.keys}
        self._agenda: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._now = 0.0
        self._goals: Sequence[Mapping[PoolKey, Goal]] = [{} for _ in self._workers]
        self._pause = min((scenario.workers - 1) * _PAUSE_SECONDS_PER_WORKER, _LONGEST_PAUSE_SECONDS)
        self._next_allocation = 0.0
        self._allocation_due = False
        self._waits: list[float] = []
        self._refused = self._boots = self._warm_cores = 0
        self._idle_core_seconds = 0.0

    def run(self, creates: Sequence[Create]) -> Outcome:
        for create in creates:
            self._advance(create.at)
            self._create(create)
        self._advance(self._scenario.end)
        waits = sorted(self._waits)
        return Outcome(
            hit_rate=waits.count(0) / len(waits),
            p95_wait_seconds=waits[int(len(waits) * 0.95)],
            idle_core_hours=self._idle_core_seconds / HOUR / self._scenario.hours,
            boots_per_create=self._boots / len(waits),
            served=len(waits),
            refused=self._refused,
        )

    @property
    def _measuring(self) -> bool:
        return self._now >= self._scenario.start

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action, arguments))

    def _advance(self, until: float) -> None:
        while self._agenda and self._agenda[0][0] <= until:
            time, _, action, arguments = heapq.heappop(self._agenda)
            self._pass_time(time)
            action(*arguments)
        self._pass_time(until)

    def _pass_time(self, until: float) -> None:
        self._idle_core_seconds += self._warm_cores * max(until - max(self._now, self._scenario.start), 0)
        self._now = until

    def _create(self, create: Create) -> None:
        key = create.key
        choice = self._placer.choose(self._demands[key], lambda worker: True)
        if choice is None:
            self._refused += self._measuring
            return
        worker = cast(ModelWorker, choice[0])
        from_pool, cores = key in worker.warm, worker.warm_cores
        wait, evicted = worker.lease(key, self._now, self._scenario.boot_seconds)
        self._warm_cores += worker.warm_cores - cores
        if self._measuring:
            self._waits.append(wait)
            self._boots += not from_pool
        self._policy.record(key, self._now)
        self._at(self._now + wait + create.lease_seconds, self._delete, worker, key)
        self._restock(worker, [key, *evicted])
        self._report(worker)

    def _delete(self, worker: ModelWorker, key: PoolKey) -> None:
        worker.release(key)
        self._restock(worker, [key])
        self._report(worker)

    def _report(self, worker: ModelWorker) -> None:
        """Model the heartbeat of a worker whose leases changed. The others get new goals at their next one."""
        if self._now >= self._next_allocation:
            self._allocate()
        elif not self._allocation_due:
            self._allocation_due = True
            self._at(self._next_allocation, self._allocate)
        self._apply_goals(worker)

    def _allocate(self) -> None:
        self._allocation_due, self._next_allocation = False, self._now + self._pause
        capacities = [worker.capacity() for worker in self._workers]
        self._goals = self._policy.goals(capacities, self._now)
        for worker, goals in zip(self._workers, self._goals, strict=True):
            if goals != worker.goals.by_key:
                phase = worker.number / len(self._workers) * _HEARTBEAT_SECONDS
                self._at(self._now + (phase - self._now) % _HEARTBEAT_SECONDS, self._apply_goals, worker)

    def _apply_goals(self, worker: ModelWorker) -> None:
        worker.goals.by_key = self._goals[worker.number]
        self._converge(worker)

    def _finish_boots(self, worker: ModelWorker) -> None:
        self._restock(worker, worker.finish_boots(self._now))
        self._converge(worker)

    def _converge(self, worker: ModelWorker) -> None:
        cores, ready_at = worker.warm_cores, self._now + self._scenario.boot_seconds
        dropped = [] if self._policy.keeps_surplus else worker.drop_surplus(self._now)
        booted, evicted = worker.start_boots(ready_at)
        self._warm_cores += worker.warm_cores - cores
        self._restock(worker, [*dropped, *booted, *evicted])
        if booted:
            self._boots += len(booted) * self._measuring
            self._at(ready_at, self._finish_boots, worker)

    def _restock(self, worker: ModelWorker, keys: Iterable[PoolKey]) -> None:
        for key in keys:
            self._placer.restock(cast(WorkerEntry, worker), key)
