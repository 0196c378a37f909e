"""The policies that the simulator compares: the product's two, and baselines that split by fixed weights."""

import heapq
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from benchmarks.simulator.demand import WORKER_CORES, Create, Scenario
from benchmarks.simulator.fleet import Outcome, Simulation
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.allocation import allocate
from traforetto.warmup.demand import ClientDemand
from traforetto.warmup.fairness import Quota
from traforetto.warmup.goals import Goal
from traforetto.warmup.history import forecast
from traforetto.warmup.packing import WorkerCapacity
from traforetto.warmup.plan import DemandForecast, Policy, WarmPlan


class Product:
    """The controller's plan, for one client with no quota."""

    keeps_surplus = False

    def __init__(self, policy: Policy, scenario: Scenario) -> None:
        self._policy = policy
        self._boot_seconds = dict.fromkeys(scenario.keys, scenario.boot_seconds)
        self._creates = ClientDemand()

    def record(self, key: PoolKey, now: float) -> None:
        self._creates.record("", key, now)

    def goals(self, capacities: Sequence[WorkerCapacity], now: float) -> list[dict[PoolKey, Goal]]:
        histories = self._creates.histories(now, all_keys=self._policy == "fewest_misses")
        rates = forecast({key: own[""] for key, own in histories.items()}, self._creates.history_seconds(now))
        weights = {key: own[""] for key, own in self._creates.weights(now).items()}
        demand = DemandForecast({"": weights}, {"": rates}, self._boot_seconds)
        plan = WarmPlan(self._policy, capacities, demand, {}, lambda _: Quota())
        return [plan.goals(index) for index in range(len(capacities))]


@dataclass(frozen=True)
class StaticSplit:
    """Fixed weights. Workers replace a surplus guest as soon as another is wanted, whatever the boot costs."""

    split: Mapping[PoolKey, float]
    keeps_surplus = True

    def record(self, key: PoolKey, now: float) -> None:
        pass

    def goals(self, capacities: Sequence[WorkerCapacity], now: float) -> list[dict[PoolKey, Goal]]:
        targets = allocate(capacities, self.split, {}).targets
        return [{key: Goal(count, count) for key, count in counts.items()} for counts in targets]


def compare(scenario: Scenario, creates: Sequence[Create]) -> dict[str, Outcome]:
    """Run every policy on the same creates."""

    def with_split(split: Mapping[PoolKey, float]) -> Outcome:
        return Simulation(scenario, StaticSplit(split)).run(creates)

    tried = map(with_split, _hindsight_splits(scenario, creates))
    return {
        **{
            policy: Simulation(scenario, Product(policy, scenario)).run(creates)
            for policy in get_args(Policy)
        },
        "hindsight split": max(tried, key=lambda outcome: outcome.hit_rate),
        "even split": with_split(dict.fromkeys(scenario.keys, 1)),
    }


def _hindsight_splits(scenario: Scenario, creates: Sequence[Create]) -> Iterator[Mapping[PoolKey, float]]:
    """Fixed splits that are made from the very creates that will be measured."""
    measured = [create for create in creates if create.at >= scenario.start]
    counts = Counter(create.key for create in measured)
    seconds = scenario.end - scenario.start
    leased_cores = sum(create.key.cpu * create.lease_seconds for create in measured) / seconds
    yield counts
    yield {key: count**0.5 for key, count in counts.items()}
    loads = {key: count / seconds * scenario.boot_seconds for key, count in counts.items()}
    yield _erlang_split(loads, scenario.workers * WORKER_CORES - leased_cores)


def _erlang_split(loads: Mapping[PoolKey, float], cores: float) -> dict[PoolKey, int]:
    """Gives each guest to the key where it saves most misses for its cores, by Erlang's loss formula.

    A key's load is how many of its creates arrive during one boot.
    """
    split: Counter[PoolKey] = Counter()

    def next_guest(key: PoolKey, miss_rate: float) -> tuple[float, PoolKey, float]:
        after = loads[key] * miss_rate / (split[key] + 1 + loads[key] * miss_rate)
        return -loads[key] * (miss_rate - after) / key.cpu, key, after

    offers = sorted(next_guest(key, 1) for key in loads)
    while cores > 0:
        _, key, miss_rate = offers[0]
        split[key] += 1
        cores -= key.cpu
        heapq.heapreplace(offers, next_guest(key, miss_rate))
    return dict(split)
