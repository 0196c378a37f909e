"""The `proportional` allocation: how many guests of each key each worker should keep warm.

The operator's floors come first. The rest is divided into shares (see shares.py), and each key gets the floor
or the ceiling of its own. It never gets more. It gets less only when none of its workers can fit another
of its guests, which takes keys of different `cpu`, or two keys whose homes overlap without one containing the
other.

Where that would leave a client's hottest key with nothing, each such key is given one guest before the division.
"""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.packing import Packing, WorkerCapacity
from traforetto.warmup.shares import Division, tightest_divisions
from traforetto.warmup.worker_sets import WorkerSet

# How much stronger another key's case has to be before a guest that exists is given up for it.
_INCUMBENT_ADVANTAGE = 2
_MAX_ROUNDS = 3


@dataclass(frozen=True, slots=True)
class Allocation:
    targets: list[dict[PoolKey, int]]  # for each worker, in order
    shares: dict[PoolKey, float]  # across the fleet, with the part of the floor that fitted


def allocate(
    capacities: Sequence[WorkerCapacity],
    demand: Mapping[PoolKey, float],
    floors: Mapping[PoolKey, int],
    wishes: Sequence[Sequence[PoolKey]] = (),
    ceilings: Mapping[PoolKey, int] | None = None,
) -> Allocation:
    """Divide the capacity among keys. Floors count across the fleet, and a ceiling is on top of its floor.

    `wishes` and `ceilings` are those of `fairness.FairDemand`.
    """
    demand = {key: demand[key] for key in sorted(demand) if demand[key] > 0}
    max_counts = {key: floors.get(key, 0) + ceiling for key, ceiling in (ceilings or {}).items()}
    for rounds in itertools.count(1):
        allocation = _allocate(capacities, demand, floors, wishes, hottest_first=False)
        given = Counter[PoolKey]()
        for targets in allocation.targets if max_counts else ():
            given.update(targets)
        over = [key for key in max_counts if given[key] > max_counts[key]]
        if not over:
            break
        # Keys that are held to their ceilings count as floors, and the others share what that frees.
        held = {
            key: min(given[key], max_counts.pop(key))
            for key in (over if rounds < _MAX_ROUNDS else list(max_counts))
        }
        floors, demand = {**floors, **held}, {key: demand[key] for key in demand if key not in held}
    return allocation


def _allocate(
    capacities: Sequence[WorkerCapacity],
    demand: Mapping[PoolKey, float],
    floors: Mapping[PoolKey, int],
    wishes: Sequence[Sequence[PoolKey]],
    *,
    hottest_first: bool,
) -> Allocation:
    packing = Packing(capacities, [*floors, *demand])
    for key in floors.keys() - demand.keys():
        packing.hold_only(key, floors[key])
    for key in _hardest_first(packing.homes(floors)):
        packing.give(key, floors[key])
    homes = packing.homes(demand)
    hottest = max(homes, key=demand.__getitem__, default=None)
    favourites = {
        next((key for key in keys if key in homes or packing.given.get(key)), None) for keys in wishes
    }
    # Small guests go first, since more clients then have one.
    firsts = [
        *filter(None, [hottest]),
        *sorted(homes.keys() & favourites, key=lambda key: (key.cpu, -demand[key], key)),
    ]
    if hottest_first:
        for key in firsts:
            packing.give(key, int(not packing.given[key]))
        homes = packing.homes(demand)
    shares: dict[PoolKey, float] = {key: count for key, count in packing.given.items() if count}
    while homes:
        for division in tightest_divisions(demand, homes, packing.sizes()):
            for key, share in division.shares.items():
                shares[key] = shares.get(key, 0) + share
            _give_out(packing, division, {key: homes.pop(key) for key in division.shares}, hottest)
        homes = packing.homes(homes) if homes else {}
    if not hottest_first and not all(packing.given[key] for key in firsts):
        return _allocate(capacities, demand, floors, wishes, hottest_first=True)
    return Allocation(packing.targets, shares)


def _give_out(
    packing: Packing, division: Division, homes: Mapping[PoolKey, WorkerSet], hottest: PoolKey | None
) -> None:
    whole = {key: math.floor(share) for key, share in division.shares.items()}
    ceilings = {key: packing.given[key] + math.ceil(share) for key, share in division.shares.items()}

    def case_for_one_more(key: PoolKey) -> float:
        if key == hottest and not whole[key] + packing.given[key]:
            return math.inf
        # A key's first guest saves far more waits than its second, and a small guest saves them for less.
        case = (
            (division.shares[key] - whole[key]) / key.cpu / 100.0 ** min(packing.given[key] + whole[key], 2)
        )
        return case * _INCUMBENT_ADVANTAGE if packing.held(key) > whole[key] else case

    hopeful = sorted(
        (key for key in whole if division.shares[key] > whole[key]), key=case_for_one_more, reverse=True
    )
    cores = division.cores - sum(key.cpu * count for key, count in whole.items())
    slots = division.slots - sum(whole.values())
    counts = dict(whole)
    for key in hopeful:
        if key.cpu <= cores and slots > 0:
            counts[key] += 1
            cores, slots = cores - key.cpu, slots - 1
    for key, count in counts.items():
        packing.hold_only(key, count)

    # A large guest has to be placed before small ones split the capacity up, even if it may have to go again.
    rounded_up: list[PoolKey] = []
    for key in _hardest_first(homes):
        missing = whole[key] - packing.give(key, whole[key])
        for other in reversed(list(rounded_up)) if missing else ():
            if missing and packing.take_back(other, homes[key]):
                rounded_up.remove(other)
                missing -= packing.give(key, missing)
        if counts[key] > whole[key] and packing.give(key, 1):
            rounded_up.append(key)
    for key in hopeful:
        if packing.given[key] < ceilings[key]:
            packing.give(key, 1)


def _hardest_first(homes: Mapping[PoolKey, WorkerSet]) -> list[PoolKey]:
    return sorted(homes, key=lambda key: (homes[key].bit_count(), -key.cpu))
