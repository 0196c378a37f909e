"""Each key's share in the `proportional` allocation: its part of the free capacity, as a fractional guest count.

Keys that compete for the same workers get guests, not cores, in proportion to their demand, since a create
needs one guest whatever its size. A worker holds `min(slots, cores / mean cpu)` guests of such a mix, where
the mean is weighted by demand and the cores are only those that guests of these sizes can add up to.

A key's homes are the workers that can run it. The group of keys whose homes hold fewest guests for its demand
divides those first. The others then share what is left.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.worker_sets import WorkerSet


@dataclass(frozen=True, slots=True)
class Division:
    """Some workers' capacity, and the shares of the keys that have no home but those workers."""

    shares: dict[PoolKey, float]
    cores: int
    slots: int


@dataclass(slots=True)
class _Mix:
    demand: float = 0
    core_demand: float = 0
    cpu_step: int = 0


def tightest_divisions(
    demand: Mapping[PoolKey, float],
    homes: Mapping[PoolKey, WorkerSet],
    sizes: Mapping[tuple[int, int], WorkerSet],
) -> Iterator[Division]:
    """Yield at least one division, and no two with a worker in common. `sizes` is from `Packing.sizes`."""
    mixes: dict[WorkerSet, _Mix] = defaultdict(_Mix)
    for key, workers in homes.items():
        mix = mixes[workers]
        mix.demand += demand[key]
        mix.core_demand += demand[key] * key.cpu
        mix.cpu_step = math.gcd(mix.cpu_step, key.cpu)

    def guests_per_demand(workers: WorkerSet) -> float:
        confined = [mix for own, mix in mixes.items() if own | workers == workers]
        total = sum(mix.demand for mix in confined)
        mean_cpu = sum(mix.core_demand for mix in confined) / total
        step = math.gcd(*(mix.cpu_step for mix in confined))
        guests = sum(
            min(slots, (cores - cores % step) / mean_cpu) * (sized & workers).bit_count()
            for (cores, slots), sized in sizes.items()
        )
        return guests / total

    everyone, seen = reduce(or_, mixes), 0
    for level, workers in sorted((guests_per_demand(workers), workers) for workers in {*mixes, everyone}):
        if not workers & seen:
            # Rounded, so that a share of 3 does not come out as 2.9999999999999996.
            shares = {key: round(level * demand[key], 9) for key in homes if homes[key] | workers == workers}
            yield Division(shares, *_usable({key.cpu for key in shares}, workers, sizes))
        seen |= workers


def _usable(
    cpus: set[int], workers: WorkerSet, sizes: Mapping[tuple[int, int], WorkerSet]
) -> tuple[int, int]:
    """The most cores and the most slots that guests of these sizes could take up."""
    step, smallest, largest = math.gcd(*cpus), min(cpus), max(cpus)
    usable_cores = usable_slots = 0
    for (cores, slots), sized in sizes.items():
        count = (sized & workers).bit_count()
        usable_cores += count * min(cores - cores % step, slots * largest)
        usable_slots += count * min(slots, cores // smallest)
    return usable_cores, usable_slots
