import math
import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from traforetto.common.protocol.capacity import Usage, usage_of
from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.allocation import allocate
from traforetto.warmup.packing import WorkerCapacity

pytestmark = pytest.mark.quick


DRIVERS = ("container", "qemu", "vetu")
ANY_DRIVERS = [{"container"}, {"qemu"}, {"container", "qemu"}, {"qemu", "vetu"}, set(DRIVERS)]
NESTED_DRIVERS = [set(DRIVERS[:count]) for count in (1, 2, 3)]
thorough = settings(max_examples=200)


def key(image, cpu=1, virtualization="container"):
    return PoolKey(virtualization, image, cpu)


def anything(key):
    return True


def room(cores, slots=None, serves=anything, **current):
    total = Usage(cores, cores * 512, cores if slots is None else slots)
    return WorkerCapacity(total, total, serves, {key(image): count for image, count in current.items()})


def totals(allocation):
    return sum(map(Counter, allocation.targets), Counter())


def left_in(room, targets):
    free = room.free
    for key, count in targets.items():
        for _ in range(count):
            free = free.minus(usage_of(key.cpu, room.total))
    return free


def fits(key, room, targets):
    serves = room.serves(key) and key not in room.failing
    return serves and usage_of(key.cpu, room.total).within(left_in(room, targets))


def holding(rooms, allocation):
    return [replace(room, current=held) for room, held in zip(rooms, allocation.targets, strict=True)]


def boots(rooms, allocation):
    pairs = zip(rooms, allocation.targets, strict=True)
    return sum((Counter(targets) - Counter(room.current)).total() for room, targets in pairs)


@st.composite
def fleets(draw, cpus=(1, 1, 2, 3, 8), drivers=ANY_DRIVERS, faults=True):
    """Rooms, demand and floors."""
    chance = random.Random(draw(st.integers(0, 2**32)))
    keys = [
        key(f"image-{number}", chance.choice(cpus), chance.choice(DRIVERS))
        for number in range(draw(st.integers(1, 12)))
    ]
    rooms = []
    for _ in range(draw(st.integers(1, 6))):
        cores = chance.randint(1, 32)
        total = Usage(cores, chance.randint(16, 65536), chance.choice([cores, chance.randint(1, 40)]))
        free = Usage(*(chance.choice([cap, cap, chance.randint(0, cap)]) for cap in total))
        offered = chance.choice(drivers)
        current = {one: chance.randint(0, 5) for one in keys if chance.random() < 0.3}
        failing = [one for one in keys if faults and chance.random() < 0.1]
        rooms.append(
            WorkerCapacity(total, free, lambda key, on=offered: key.virtualization in on, current, failing)
        )
    demand = {one: chance.choice([0, 1, 1, chance.lognormvariate(1, 2)]) for one in keys}
    return rooms, demand, {one: chance.randint(1, 6) for one in keys if faults and chance.random() < 0.15}


@thorough
@given(fleets())
def test_targets_never_exceed_a_cap_nor_name_a_key_that_the_worker_cannot_serve(fleet):
    rooms, demand, floors = fleet
    for room, targets in zip(rooms, allocate(*fleet).targets, strict=True):
        assert min(left_in(room, targets)) >= 0
        for key, count in targets.items():
            assert count > 0 and room.serves(key) and key not in room.failing
            assert demand[key] or key in floors


@thorough
@given(fleets())
def test_the_hottest_key_gets_one_when_it_fits(fleet):
    rooms, demand, _ = fleet
    fitting = [key for key in demand if demand[key] and any(fits(key, room, {}) for room in rooms)]
    counts = totals(allocate(rooms, demand, {}))
    hottest = [key for key in fitting if demand[key] == max(demand[key] for key in fitting)]
    assert not fitting or any(counts[key] for key in hottest)


@thorough
@given(fleets())
def test_a_count_is_the_floor_or_ceiling_of_its_share_unless_no_worker_has_room_for_another(fleet):
    rooms, demand, _ = fleet
    allocation = allocate(*fleet)
    counts = totals(allocation)
    for key in demand:
        share = allocation.shares.get(key, 0)
        assert counts[key] <= math.ceil(share)
        if counts[key] < math.floor(share):
            assert not any(fits(key, *pair) for pair in zip(rooms, allocation.targets, strict=True))


@thorough
@given(st.sampled_from([1, 2, 3]).flatmap(lambda cpu: fleets((cpu,), NESTED_DRIVERS, faults=False)))
def test_keys_of_one_size_always_get_the_floor_or_ceiling_and_fill_the_fleet(fleet):
    rooms, demand, _ = fleet
    allocation = allocate(*fleet)
    counts = totals(allocation)
    for key in filter(demand.get, demand):
        share = allocation.shares.get(key, 0)
        assert counts[key] in (math.floor(share), math.ceil(share))
        assert not any(fits(key, *pair) for pair in zip(rooms, allocation.targets, strict=True))


@thorough
@given(
    st.lists(st.tuples(st.integers(1, 64), st.integers(1, 64)), min_size=1, max_size=8),
    st.lists(st.floats(0.125, 1000), min_size=1, max_size=20),
)
def test_a_share_is_the_keys_part_of_the_demand_times_the_fleets_room(sizes, weights):
    demand = {key(f"image-{number}"): weight for number, weight in enumerate(weights)}
    counts = totals(allocate([room(*size) for size in sizes], demand, {}))
    capacity = sum(map(min, sizes))
    assert counts.total() == capacity
    assert all(abs(counts[key] - capacity * weight / sum(weights)) < 1 for key, weight in demand.items())


@thorough
@given(st.integers(4, 64), st.integers(1, 64), st.lists(st.tuples(st.integers(1, 4), st.floats(0.125, 100))))
def test_on_one_worker_mixed_sizes_get_guests_in_proportion(cores, slots, wanted):
    demand = {key(f"image-{n}", cpu): weight for n, (cpu, weight) in enumerate([(1, 1.0), *wanted])}
    level = min(slots / sum(demand.values()), cores / sum(key.cpu * demand[key] for key in demand))
    counts = totals(allocate([room(cores, slots)], demand, {}))
    assert all(abs(counts[key] - level * weight) < 1 for key, weight in demand.items())


@thorough
@given(fleets())
def test_demand_takes_nothing_from_a_floor(fleet):
    rooms, demand, floors = fleet
    rooms = [replace(room, current={}) for room in rooms]
    assert totals(allocate(rooms, demand, floors)) >= totals(allocate(rooms, {}, floors))


@thorough
@given(fleets((1,), [set(DRIVERS)], faults=False), st.randoms(use_true_random=True))
def test_a_change_of_demand_boots_only_the_guests_that_keys_gain(fleet, chance):
    rooms, demand, _ = fleet
    before = allocate(*fleet)
    rooms = holding(rooms, before)
    assert allocate(rooms, demand, {}).targets == before.targets
    after = allocate(rooms, {key: weight * chance.uniform(0.5, 2) for key, weight in demand.items()}, {})
    assert boots(rooms, after) == (totals(after) - totals(before)).total()


def test_a_floor_counts_across_the_fleet_and_the_rest_goes_by_demand():
    counts = totals(allocate([room(4), room(4)], {key("hot"): 9}, {key("kept"): 3}))
    assert counts == {key("kept"): 3, key("hot"): 5}
    assert totals(allocate([room(4), room(4)], {}, {key("kept"): 3})) == {key("kept"): 3}
    assert totals(allocate([room(4)], {key("hot"): 9}, {key("kept"): 10**6})) == {key("kept"): 4}


def test_a_key_that_no_worker_can_provide_keeps_no_share():
    rooms = [replace(room(6, serves=lambda key: key.virtualization == "container"), failing=[key("broken")])]
    demand = {key("broken"): 90, key("vm", 1, "qemu"): 90, key("huge", 7): 90, key("a"): 2, key("b"): 1}
    assert allocate(rooms, demand, {key("broken"): 2}).shares == {key("a"): 4, key("b"): 2}


def test_a_key_with_few_homes_gets_its_share_of_the_whole_fleet_there():
    rooms = [room(10), *(room(10, serves=lambda key: key.virtualization == "container") for _ in range(9))]
    vm = key("vm", 1, "qemu")
    assert totals(allocate(rooms, {vm: 8, key("a"): 92}, {})) == {vm: 8, key("a"): 92}
    assert totals(allocate(rooms, {vm: 50, key("a"): 50}, {})) == {vm: 10, key("a"): 90}


def test_small_guests_move_aside_for_a_large_key():
    rooms = [room(8, small=6) for _ in range(4)]
    allocation = allocate(rooms, {key("small"): 24.8, key("large", 8): 0.9}, {})
    assert totals(allocation) == {key("small"): 24, key("large", 8): 1}


def test_cores_that_a_large_key_cannot_use_go_to_a_small_one():
    counts = totals(allocate([room(10), room(1)], {key("large", 4): 1, key("small"): 1}, {}))
    assert counts == {key("large", 4): 2, key("small"): 3}


def test_two_keys_that_trade_the_lead_do_not_trade_the_odd_guest():
    rooms = [room(5, a=3, b=2)]
    assert boots(rooms, allocate(rooms, {key("a"): 10, key("b"): 11}, {})) == 0
    assert boots(rooms, allocate(rooms, {key("a"): 10, key("b"): 14}, {})) == 1


def test_a_claimed_guest_is_replaced_where_there_is_room():
    rooms = [room(8, slots=3, a=2), room(8, slots=3, a=3)]
    assert allocate(rooms, {key("a"): 1}, {}).targets == [{key("a"): 3}, {key("a"): 3}]


def test_a_thousand_workers_settle_and_a_small_change_moves_few_guests():
    chance = random.Random(1)
    demand = {key(f"image-{rank}", chance.choice([1, 1, 2, 4])): 1000 / rank for rank in range(1, 301)}
    rooms = [room(chance.randint(32, 64)) for _ in range(1000)]
    first = allocate(rooms, demand, {})
    counts, rooms = totals(first), holding(rooms, first)
    assert all(abs(counts[key] - first.shares[key]) < 1 for key in demand)
    assert sum(key.cpu * count for key, count in counts.items()) == pytest.approx(
        sum(room.free.cpu for room in rooms), rel=0.001
    )
    nudged = {key: weight * chance.uniform(0.99, 1.01) for key, weight in demand.items()}
    assert boots(rooms, allocate(rooms, nudged, {})) < counts.total() * 0.01
