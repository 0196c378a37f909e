"""Turns the fleet's demand into each worker's warm targets, by the `proportional` or `fewest_misses` allocation."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.allocation import allocate
from traforetto.warmup.demand import SECONDS_COUNTED
from traforetto.warmup.fairness import Quota, fair_demand
from traforetto.warmup.fewest_misses import fewest_misses
from traforetto.warmup.goals import Goal
from traforetto.warmup.marginal_value import MarginalValue
from traforetto.warmup.packing import WorkerCapacity, places_in

Policy = Literal["proportional", "fewest_misses"]
ByClient = Mapping[str, Mapping[PoolKey, float]]
_Number = TypeVar("_Number", int, float)

KEEP_SECONDS = 1800
_URGENT_WORTH = 2  # in average guests, each of which would be worth 1 / the fleet's places


@dataclass(frozen=True, slots=True)
class DemandForecast:
    """What is known of the creates to come."""

    demand: ByClient
    rates: ByClient  # creates a second
    boot_seconds: Mapping[PoolKey, float]


class WarmPlan:
    def __init__(
        self,
        policy: Policy,
        capacities: Sequence[WorkerCapacity],
        forecast: DemandForecast,
        floors: Mapping[PoolKey, int],
        quota_of: Callable[[str], Quota],
    ) -> None:
        fair = fair_demand(forecast.demand, quota_of)
        self.demand = fair.weights
        # Quotas weigh against demand, so a rate is scaled to the demand that it would come to.
        scaled = {
            client_id: {key: rate * SECONDS_COUNTED for key, rate in rates.items()}
            for client_id, rates in forecast.rates.items()
        }
        expected = fair_demand(scaled, quota_of)
        self._capacities = capacities
        self._worth = MarginalValue(expected.weights, _summed(forecast.rates.values()), forecast.boot_seconds)
        self._held = _summed(capacity.current for capacity in capacities)
        fair = expected if policy == "fewest_misses" else fair
        ceilings = {key: floors.get(key, 0) + fair.ceilings.get(key, math.inf) for key in fair.weights}
        self._max_counts = {**floors, **ceilings}  # the most guests that each key could have any use for
        if policy == "fewest_misses":
            self._targets = fewest_misses(capacities, self._worth, self._max_counts, floors, fair.wishes)
        else:
            self._targets = allocate(capacities, fair.weights, floors, fair.wishes, fair.ceilings).targets
        totals = _summed(self._targets)
        favourites = filter(None, (next((key for key in keys if totals[key]), None) for keys in fair.wishes))
        # Each client's first guest, and the floors.
        self._owed = dict.fromkeys(favourites, 1) | {key: count for key, count in floors.items() if count}
        # fewest_misses has already weighed each change against its boot.
        self._urgent = self._targets if policy == "fewest_misses" else self._urgent_part(totals)

    def goals(self, index: int) -> dict[PoolKey, Goal]:
        """One worker's goals: for its targets, and for the guests above them that it may keep."""
        capacity, targets, goals = self._capacities[index], self._targets[index], {}
        for key in (*targets, *capacity.current):
            count, held = targets.get(key, 0), self._held[key]
            usable = held <= self._max_counts.get(key, 0) and capacity.free.live > 0 and capacity.serves(key)
            if key not in goals and (count or usable):
                last = max(held, 1)
                worth = 1 if last <= self._owed.get(key, 0) else self._worth.of(key, last) / key.cpu
                goals[key] = Goal(count, self._urgent[index].get(key, 0), worth, KEEP_SECONDS * usable)
        return goals

    def _urgent_part(self, totals: Mapping[PoolKey, int]) -> list[dict[PoolKey, int]]:
        """The targets that may displace other guests: those owed, a third of any key's, and those of high worth."""
        least_worth = _URGENT_WORTH / places_in(self._capacities)
        lacking = {}
        for key, total in totals.items():
            held = self._held[key]
            count = max(held, min(max(self._owed.get(key, 0), total // 3), total))
            while count < total and self._worth.of(key, count + 1) >= least_worth:
                count += 1
            if count > held:
                lacking[key] = count - held
        urgent: list[dict[PoolKey, int]] = [{} for _ in self._capacities]
        for capacity, targets, own in zip(self._capacities, self._targets, urgent, strict=True):
            for key in lacking.keys() & targets.keys():
                here = capacity.current.get(key, 0)
                if (more := min(targets[key] - here, lacking[key])) > 0:
                    own[key] = here + more
                    lacking[key] -= more
        return urgent


def _summed(parts: Iterable[Mapping[PoolKey, _Number]]) -> defaultdict[PoolKey, _Number]:
    total: defaultdict[PoolKey, _Number] = defaultdict(int)
    for part in parts:
        for key, amount in part.items():
            total[key] += amount
    return total
