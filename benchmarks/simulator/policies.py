"""The policy and its baselines. They differ only in the weights that they hand to the same allocator."""

import heapq
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from benchmarks.simulator.demand import WORKER_CORES, Create, Scenario, creates_of
from benchmarks.simulator.fleet import Outcome, Simulation
from traforetto.common.fleet import PoolKey
from traforetto.warmup.demand import DemandModel


@dataclass(frozen=True)
class StaticSplit:
    split: Mapping[PoolKey, float]

    def record(self, key: PoolKey, now: float) -> None:
        pass

    def weights(self, now: float) -> Mapping[PoolKey, float]:
        return self.split


def compare(scenario: Scenario) -> dict[str, Outcome]:
    """Every policy meets the same creates."""
    creates = creates_of(scenario)

    def with_split(split: Mapping[PoolKey, float]) -> Outcome:
        return Simulation(scenario, StaticSplit(split)).run(creates)

    tried = map(with_split, _hindsight_splits(scenario, creates))
    return {
        "Traforetto": Simulation(scenario, DemandModel()).run(creates),
        "Hindsight split": max(tried, key=lambda outcome: outcome.hit_rate),
        "Even split": with_split(dict.fromkeys(scenario.keys, 1)),
        "No pool": with_split({}),
    }


def _hindsight_splits(scenario: Scenario, creates: Sequence[Create]) -> Iterator[Mapping[PoolKey, float]]:
    """Each knows the very creates that will be measured."""
    measured = [create for create in creates if create.at >= scenario.start]
    counts = Counter(create.key for create in measured)
    seconds = scenario.end - scenario.start
    leased_cores = sum(create.key.cpu * create.lease_seconds for create in measured) / seconds
    yield counts
    yield {key: count**0.5 for key, count in counts.items()}
    loads = {key: count / seconds * scenario.boot_seconds for key, count in counts.items()}
    yield fewest_misses(loads, scenario.workers * WORKER_CORES - leased_cores)


def fewest_misses(loads: Mapping[PoolKey, float], cores: float) -> dict[PoolKey, int]:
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
