"""The `fewest_misses` allocation: each next guest goes to the key where it saves the most waiting.

It starts from the guests that exist, and replaces one only for a gain that is worth a boot.
"""

import heapq
import math
from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import islice

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.marginal_value import MarginalValue
from traforetto.warmup.packing import WorkerCapacity, places_in, serving
from traforetto.warmup.worker_sets import WorkerSet, first_of, members

# A guest that is owed outweighs any that is only useful, whose worth is about 1 at most.
_FLOOR_WORTH, _FAVOURITE_WORTH = 1e9, 1e3
# A guest in the last free cores is the next to be thrown away, so these stay empty unless it is a good one.
_HEADROOM_CORES = 2
_LEAST_WORTH_IN_HEADROOM = 0.002
# Both are in average guests, each of which would be worth 1 / the fleet's places.
_WORTH_THE_HEADROOM = 0.22  # on top of the least
_WORTH_A_BOOT = 0.75
# A larger fleet throws few guests away as it is, and at that price would keep idle ones in useful ones' places.
_SMALL_FLEET_PLACES = 64
_WORKERS_TRIED = 4


def fewest_misses(
    capacities: Sequence[WorkerCapacity],
    worth: MarginalValue,
    max_counts: Mapping[PoolKey, float],
    floors: Mapping[PoolKey, int],
    wishes: Collection[Sequence[PoolKey]],
) -> list[dict[PoolKey, int]]:
    """Return each worker's targets. `max_counts` has every key that may have guests, with how many."""
    homes = serving(capacities, max_counts)
    sizes = [capacity.cores for capacity in capacities]
    fitting = {
        cpu: sum(1 << index for index, cores in enumerate(sizes) if cores >= cpu)
        for cpu in {key.cpu for key in max_counts}
    }
    homes = {key: found for key, workers in homes.items() if (found := workers & fitting[key.cpu])}
    favourites = {next((key for key in keys if key in homes), None) for keys in wishes}

    def value(key: PoolKey, number: int) -> float:
        if number <= floors.get(key, 0):
            # The floors that are hardest to place come first: large guests, and those with few homes.
            return _FLOOR_WORTH * key.cpu**2 * len(capacities) / homes[key].bit_count()
        return worth.of(key, number) + (_FAVOURITE_WORTH if number == 1 and key in favourites else 0)

    planned = _PlannedGuests(capacities, homes, max_counts, value)

    def offer(key: PoolKey) -> tuple[float, PoolKey]:
        return -value(key, planned.counts[key] + 1) / key.cpu, key

    offers = sorted(map(offer, homes))
    while offers:
        _, key = heapq.heappop(offers)
        for changed in planned.add(key) if planned.counts[key] < max_counts[key] else ():
            heapq.heappush(offers, offer(changed))
    return planned.targets


class _PlannedGuests:
    """The fleet's warm guests, as planned so far."""

    def __init__(
        self,
        capacities: Sequence[WorkerCapacity],
        homes: Mapping[PoolKey, WorkerSet],
        max_counts: Mapping[PoolKey, float],
        value: Callable[[PoolKey, int], float],
    ) -> None:
        self.targets: list[dict[PoolKey, int]] = [{} for _ in capacities]
        self.counts = dict.fromkeys(homes, 0)
        self._homes, self._value = homes, value
        self._holders: dict[PoolKey, WorkerSet] = dict.fromkeys(homes, 0)
        self._cores = [capacity.cores for capacity in capacities]
        self._slots = [capacity.slots for capacity in capacities]
        self._vacant_cores = sum(self._cores)
        self._average = 1 / places_in(capacities)
        self._turn = 0
        for index, capacity in enumerate(capacities):
            for key, count in capacity.current.items():
                if homes.get(key, 0) >> index & 1:
                    self._put(key, index, int(min(count, max_counts[key] - self.counts[key])))
        for index in range(len(capacities)):
            for key in self._victims(index, 0, 0)[1]:
                self._put(key, index, -1)
        self._fitting: dict[int, WorkerSet] = {key.cpu: 0 for key in homes}
        for index in range(len(capacities)):
            self._refit(index)
        self._cheapest = sorted(self._last_guest(key) for key, count in self.counts.items() if count)

    def add(self, key: PoolKey) -> set[PoolKey]:
        """Plan one more guest, if it is worth its place. Returns the keys whose counts changed."""
        gain = self._value(key, self.counts[key] + 1)
        if vacant := self._fitting[key.cpu] & self._homes[key]:
            in_headroom = self._vacant_cores - key.cpu < _HEADROOM_CORES
            least_worth = _LEAST_WORTH_IN_HEADROOM + _WORTH_THE_HEADROOM * self._average
            if in_headroom and gain / key.cpu < least_worth:
                return set()
            # Workers take turns, so that a key's guests and their boots are spread out.
            vacant = vacant & ~self._holders[key] or vacant
            index = first_of(vacant >> self._turn << self._turn or vacant)
            self._turn = index + 1
            self._move(key, index, 1)
            return {key}
        price = _WORTH_A_BOOT * self._average * min(_SMALL_FLEET_PLACES * self._average, 1)
        choices = [
            (*self._victims(index, key.cpu, 1), index) for index in self._worth_a_try(key, gain - price)
        ]
        loss, victims, index = min(choices, default=(math.inf, [], 0))
        if gain - loss < price * len(victims):
            return set()
        for victim in victims:
            self._move(victim, index, -1)
        self._move(key, index, 1)
        return {key, *victims}

    def _worth_a_try(self, key: PoolKey, max_loss: float) -> list[int]:
        """Pick a few workers that could take the key: those whose guests are cheapest to replace."""
        untried, found = self._homes[key], list[int]()
        for loss, other in self._cheapest:
            if loss >= max_loss or not untried or len(found) >= _WORKERS_TRIED:
                break
            if other != key:
                found += islice(members(self._holders[other] & untried), _WORKERS_TRIED - len(found))
                untried &= ~self._holders[other]
        return found

    def _victims(self, index: int, cores: int, slots: int) -> tuple[float, list[PoolKey]]:
        """Pick the guests that a worker would miss least in freeing this much. Returns their worth and keys."""
        cores, slots = cores - self._cores[index], slots - self._slots[index]
        loss, victims = 0.0, Counter[PoolKey]()
        while cores > 0 or slots > 0:
            _, key, gone = min(
                (self._value(key, self.counts[key] - gone) / min(key.cpu, max(cores, 1)), key, gone)
                for key, count in self.targets[index].items()
                if count > (gone := victims[key])
            )
            loss += self._value(key, self.counts[key] - gone)
            victims[key] += 1
            cores, slots = cores - key.cpu, slots - 1
        return loss, list(victims.elements())

    def _last_guest(self, key: PoolKey) -> tuple[float, PoolKey]:
        return self._value(key, self.counts[key]) / key.cpu, key

    def _move(self, key: PoolKey, index: int, change: int) -> None:
        if self.counts[key]:
            del self._cheapest[bisect_left(self._cheapest, self._last_guest(key))]
        self._put(key, index, change)
        if self.counts[key]:
            insort(self._cheapest, self._last_guest(key))
        self._refit(index)

    def _refit(self, index: int) -> None:
        for cpu, workers in self._fitting.items():
            fits = self._cores[index] >= cpu and self._slots[index] > 0
            self._fitting[cpu] = workers & ~(1 << index) | fits << index

    def _put(self, key: PoolKey, index: int, change: int) -> None:
        self._cores[index] -= change * key.cpu
        self._vacant_cores -= change * key.cpu
        self._slots[index] -= change
        self.counts[key] += change
        if count := self.targets[index].pop(key, 0) + change:
            self.targets[index][key] = count
            self._holders[key] |= 1 << index
        else:
            self._holders[key] &= ~(1 << index)
