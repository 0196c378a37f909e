"""Assigns warm guests to workers for the `proportional` allocation. An existing guest stays where it is, if it can."""

from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from traforetto.common.protocol.capacity import Usage, usage_of
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.worker_sets import WorkerSet, members


@dataclass(frozen=True, slots=True)
class WorkerCapacity:
    """One worker, as allocation sees it."""

    total: Usage
    free: Usage  # what leases leave over
    serves: Callable[[PoolKey], bool]  # asked once a key for all workers that have an equal one
    current: Mapping[PoolKey, int]  # its warm guests now: keeping them costs no boot
    failing: Collection[PoolKey] = ()

    @property
    def slots(self) -> int:
        return max(self.free.live, 0)

    @property
    def cores(self) -> int:
        """The cores that warm guests can use. Memory goes with cores, so too little of it counts as fewer cores."""
        free = self.free
        mib_per_cpu = usage_of(1, self.total).memory_mib
        cores = min(free.cpu, free.memory_mib // mib_per_cpu) if mib_per_cpu else free.cpu
        return max(cores, 0) if free.live > 0 else 0


def places_in(capacities: Iterable[WorkerCapacity]) -> int:
    """How many guests of one core these workers can hold, and at least 1."""
    return sum(min(capacity.cores, capacity.slots) for capacity in capacities) or 1


class Packing:
    """An assignment in the making, one key at a time. Until its key's turn, an existing guest may be displaced."""

    def __init__(self, capacities: Sequence[WorkerCapacity], keys: Iterable[PoolKey]) -> None:
        self.targets: list[dict[PoolKey, int]] = [{} for _ in capacities]
        self.given = dict.fromkeys(keys, 0)
        self._cores = [capacity.cores for capacity in capacities]
        self._slots = [capacity.slots for capacity in capacities]
        self._serving = serving(capacities, self.given)
        self._held: dict[PoolKey, dict[int, int]] = {key: {} for key in self.given}
        self._held_cores = [0] * len(capacities)
        self._held_slots = [0] * len(capacities)
        self._vacant: deque[int] | None = None
        self._full: set[tuple[WorkerSet, int]] = set()
        for index, capacity in enumerate(capacities):
            for key, count in capacity.current.items():
                if self._serving.get(key, 0) >> index & 1:
                    self._held[key][index] = count
                    self._held_cores[index] += count * key.cpu
                    self._held_slots[index] += count

    def sizes(self) -> dict[tuple[int, int], WorkerSet]:
        """The workers with capacity left, by their cores and slots."""
        sizes: dict[tuple[int, int], WorkerSet] = defaultdict(int)
        for index, size in enumerate(zip(self._cores, self._slots, strict=True)):
            if all(size):
                sizes[size] |= 1 << index
        return sizes

    def homes(self, keys: Collection[PoolKey]) -> dict[PoolKey, WorkerSet]:
        """For each key that has any, its homes: the workers that serve it and can fit one more guest."""
        sizes = self.sizes()
        fitting = {
            cpu: sum(workers for (cores, _), workers in sizes.items() if cores >= cpu)
            for cpu in {key.cpu for key in keys}
        }
        return {key: homes for key in keys if (homes := self._serving[key] & fitting[key.cpu])}

    def held(self, key: PoolKey) -> int:
        return sum(self._held[key].values())

    def hold_only(self, key: PoolKey, count: int) -> None:
        """Vacate the places of the key's other guests, from the workers that have most of them."""
        held, surplus = self._held[key], self.held(key) - count
        while surplus > 0:
            each = max(surplus // len(held), 1)
            for index in sorted(held, key=held.__getitem__, reverse=True)[:surplus]:
                dropped = min(each, held[index])
                self._let_go(key, index, dropped)
                surplus -= dropped
            self._vacant = None

    def give(self, key: PoolKey, count: int) -> int:
        """Assign up to `count` more guests: where they already are, else in vacant places, else in another's."""
        missing = count - self._keep(key, count)
        if missing and (self._serving[key], key.cpu) not in self._full:
            missing -= self._fill_vacant(key, missing)
            missing -= self._displace(key, missing)
            if missing:
                self._full.add((self._serving[key], key.cpu))
        self.given[key] += count - missing
        return count - missing

    def take_back(self, key: PoolKey, among: WorkerSet) -> bool:
        """Undo one guest of the key on one of these workers."""
        for index in members(among & self._serving[key]):
            if key in self.targets[index]:
                self._put(key, index, -1)
                if not self.targets[index][key]:
                    del self.targets[index][key]
                self.given[key] -= 1
                self._vacant = None
                self._full.clear()
                return True
        return False

    def _keep(self, key: PoolKey, count: int) -> int:
        """Assign up to `count` guests to the places where they already are. Returns how many fitted."""
        held, missing = self._held[key], count
        while missing and held:
            index = next(reversed(held))
            wanted = min(held[index], missing)
            self._let_go(key, index, wanted)
            kept = min(wanted, self._slots[index], self._cores[index] // key.cpu)
            if kept < wanted:
                self._vacant = None
            if kept:
                self._put(key, index, kept)
                missing -= kept
        return count - missing

    def _fill_vacant(self, key: PoolKey, count: int) -> int:
        """Assign guests to vacant places. Workers take turns, so that a key's guests and boots are spread out."""
        if self._vacant is None:
            self._vacant = deque(i for i in range(len(self._cores)) if self._vacancies(i, 1) > 0)
        queue, serving, missing, passed = self._vacant, self._serving[key], count, 0
        each = max(count // max(min(len(queue), serving.bit_count()), 1), 1)
        while missing and passed < len(queue):
            index = queue.popleft()
            vacancies = self._vacancies(index, key.cpu)
            if vacancies > 0 and serving >> index & 1:
                added, passed = min(each, missing, vacancies), 0
                self._put(key, index, added)
                missing -= added
                queue.append(index)
            elif self._vacancies(index, 1) > 0:
                passed += 1
                queue.append(index)
        return count - missing

    def _displace(self, key: PoolKey, count: int) -> int:
        if not count:
            return 0
        cores, slots, serving, missing = self._cores, self._slots, self._serving[key], count
        fitting = [i for i in range(len(cores)) if cores[i] >= key.cpu and slots[i] and serving >> i & 1]
        for index in sorted(fitting, key=lambda index: self._held_cores[index] - cores[index]):
            added = min(missing, slots[index], cores[index] // key.cpu)
            self._put(key, index, added)
            missing -= added
            if not missing:
                break
        return count - missing

    def _vacancies(self, index: int, cpu: int) -> int:
        cores = self._cores[index] - self._held_cores[index]
        return min(cores // cpu, self._slots[index] - self._held_slots[index])

    def _put(self, key: PoolKey, index: int, count: int) -> None:
        self._cores[index] -= count * key.cpu
        self._slots[index] -= count
        self.targets[index][key] = self.targets[index].get(key, 0) + count

    def _let_go(self, key: PoolKey, index: int, count: int) -> None:
        self._held_cores[index] -= count * key.cpu
        self._held_slots[index] -= count
        self._held[key][index] -= count
        if not self._held[key][index]:
            del self._held[key][index]


def serving(capacities: Sequence[WorkerCapacity], keys: Iterable[PoolKey]) -> dict[PoolKey, WorkerSet]:
    alike: dict[Callable[[PoolKey], bool], WorkerSet] = defaultdict(int)
    failing: dict[PoolKey, WorkerSet] = defaultdict(int)
    for index, capacity in enumerate(capacities):
        alike[capacity.serves] |= 1 << index
        for key in capacity.failing:
            failing[key] |= 1 << index
    return {
        key: sum(workers for serves, workers in alike.items() if serves(key)) & ~failing.get(key, 0)
        for key in keys
    }
