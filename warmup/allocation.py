"""How many guests of each key each worker should keep warm."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from traforetto.common.fleet import PoolKey, Usage, usage_of


@dataclass(frozen=True, slots=True)
class Room:
    """One worker, as allocation sees it."""

    total: Usage
    free: Usage  # what leases leave over
    serves: Callable[[PoolKey], bool]
    current: Mapping[PoolKey, int]  # its warm guests now: keeping them costs no boot


def allocate(
    rooms: Sequence[Room], demand: Mapping[PoolKey, float], floors: Mapping[PoolKey, int]
) -> list[dict[PoolKey, int]]:
    """Targets for each room, in order. Floors count across the fleet and come first."""
    free = [room.free for room in rooms]
    targets: list[dict[PoolKey, int]] = [{} for _ in rooms]

    def place(key: PoolKey) -> bool:
        fitting = [
            i
            for i, room in enumerate(rooms)
            if room.serves(key) and usage_of(key.cpu, room.total).within(free[i])
        ]
        if not fitting:
            return False
        best = max(
            fitting, key=lambda i: (rooms[i].current.get(key, 0) > targets[i].get(key, 0), free[i].cpu)
        )
        free[best] = free[best].minus(usage_of(key.cpu, rooms[best].total))
        targets[best][key] = targets[best].get(key, 0) + 1
        return True

    for key, floor in floors.items():
        for _ in range(floor):
            if not place(key):
                break
    given = {key: 0 for key, weight in demand.items() if weight > 0}
    while given:
        key = max(given, key=lambda key: demand[key] / (2 * given[key] + 1))
        if place(key):
            given[key] += 1
        else:
            del given[key]
    return targets
