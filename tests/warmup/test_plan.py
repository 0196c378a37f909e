import random
from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given, settings

from tests.warmup.test_allocation import fits, fleets, key, left_in, room
from traforetto.warmup.allocation import allocate
from traforetto.warmup.demand import SECONDS_COUNTED
from traforetto.warmup.fairness import Quota
from traforetto.warmup.goals import Goal, Goals
from traforetto.warmup.plan import DemandForecast, WarmPlan

pytestmark = pytest.mark.quick


A, B, C = map(key, "abc")
thorough = settings(max_examples=100)


def goals_of(policy, rooms, demand, floors=None, boots=None, quota=None):
    rates = {key: weight / SECONDS_COUNTED for key, weight in demand.items()}
    outlook = DemandForecast({"": demand}, {"": rates}, boots or {})
    plan = WarmPlan(policy, rooms, outlook, floors or {}, lambda _: quota or Quota())
    return [plan.goals(index) for index in range(len(rooms))]


def targets_of(goals):
    return [{key: goal.target for key, goal in own.items() if goal.target} for own in goals]


def fewest(*arguments, **options):
    return targets_of(goals_of("fewest_misses", *arguments, **options))


def total(targets):
    return sum(map(Counter, targets), Counter())


@thorough
@given(fleets())
def test_fewest_misses_keeps_within_every_cap_and_to_keys_that_are_wanted_and_served(fleet):
    rooms, demand, floors = fleet
    for one, targets in zip(rooms, fewest(*fleet), strict=True):
        assert min(left_in(one, targets)) >= 0
        assert all(fits(key, one, {}) and (demand[key] or key in floors) for key in targets)


@thorough
@given(fleets(faults=False))
def test_fewest_misses_gives_the_hottest_key_one_when_it_fits(fleet):
    rooms, demand, _ = fleet
    fitting = [key for key in demand if demand[key] and any(fits(key, one, {}) for one in rooms)]
    hottest = [key for key in fitting if demand[key] == max(demand[key] for key in fitting)]
    assert not fitting or any(total(fewest(*fleet))[key] for key in hottest)


@thorough
@given(fleets())
def test_fewest_misses_comes_to_rest(fleet):
    rooms, demand, floors = fleet
    for _ in range(4):
        rooms = [
            replace(one, current=held) for one, held in zip(rooms, fewest(rooms, demand, floors), strict=True)
        ]
    assert fewest(rooms, demand, floors) == [one.current for one in rooms]


@thorough
@given(fleets())
def test_proportional_targets_are_the_allocations_and_the_urgent_ones_a_part_of_them(fleet):
    rooms, demand, floors = fleet
    goals = goals_of("proportional", *fleet)
    wishes = [sorted(filter(demand.get, demand), key=lambda key: (-demand[key], key))]
    assert targets_of(goals) == allocate(rooms, demand, floors, wishes).targets
    assert all(goal.urgent <= goal.target for own in goals for goal in own.values())


def test_a_rare_keys_first_guest_comes_before_a_hot_keys_tenth():
    demand = {A: 100, B: 2}
    assert targets_of(goals_of("proportional", [room(10)], demand, quota=Quota(cpu=10**6)))[0][A] >= 9
    [targets] = fewest([room(10)], demand)
    assert targets[B] >= 1 and targets[A] < 9


def test_the_slower_boot_gets_the_last_place():
    rooms, demand = [room(8, slots=2)], {A: 9, B: 5, C: 4}
    assert fewest(rooms, demand, boots={A: 1, B: 1, C: 1}) == [{A: 1, B: 1}]
    assert fewest(rooms, demand, boots={A: 1, B: 1, C: 5}) == [{A: 1, C: 1}]


def test_a_guest_is_replaced_for_a_large_gain_and_not_for_a_small_one():
    rooms = [room(8, slots=2, a=1, b=1)]
    assert fewest(rooms, {A: 20, B: 5, C: 7}) == [{A: 1, B: 1}]
    assert fewest(rooms, {A: 20, B: 1, C: 19}) == [{A: 1, C: 1}]


def test_floors_come_first_and_the_hardest_to_place_gets_its_worker():
    large, vm = key("large", 4), key("vm", 1, "qemu")
    rooms = [room(2, a=2), *(room(4, serves=lambda key: key != vm, b=4) for _ in range(2))]
    floors = {A: 4, large: 1, vm: 2}
    assert total(fewest(rooms, {B: 1000}, floors)) == floors


@pytest.mark.parametrize("policy", ["proportional", "fewest_misses"])
def test_guests_are_not_kept_once_their_demand_is_gone_nor_past_their_quota(policy):
    assert goals_of(policy, [room(8, a=4)], {}) == [{}]
    [goals] = goals_of(policy, [room(8, a=4)], {A: 1}, quota=Quota(sandboxes=2))
    assert (goals[A].target, goals[A].keep_seconds) == (2, 0)


def test_a_small_change_of_share_waits_for_vacant_room_and_a_large_one_or_a_floor_does_not():
    def urgent(rooms, demand, floors=None):
        [goals] = goals_of("proportional", rooms, demand, floors)
        assert goals[A].keep_seconds and goals[A].target < rooms[0].current[A]
        return goals[B].target, goals[B].urgent

    assert urgent([room(12, a=7, b=5)], {A: 5, B: 7}) == (7, 0)
    assert urgent([room(12, a=12)], {A: 2, B: 10}) == (10, 3)
    assert urgent([room(12, a=7, b=5)], {A: 1}, {B: 7}) == (7, 7)


def test_a_surplus_gives_way_first_and_then_the_guest_of_least_worth():
    warm = {A: "..", B: ".", C: "."}
    goals = Goals(warm)
    goals.by_key = {A: Goal(1, worth=0.9, keep_seconds=600), B: Goal(1, worth=0.5), C: Goal(1, worth=0.1)}
    assert (goals.least_missed(warm), goals.least_missed([B, C])) == (A, C)
    assert goals.surplus_deadlines(100) == goals.surplus_deadlines(200) == {A: 700}
    del goals.by_key[A]
    assert goals.surplus_deadlines(200) == {A: 103}


def test_a_thousand_workers_fill_up_and_a_small_change_moves_few_guests():
    chance = random.Random(1)
    demand = {key(f"image-{rank}", chance.choice([1, 1, 2, 4])): 10**5 / rank for rank in range(1, 301)}
    first = fewest([room(16)] * 1000, demand)
    assert sum(key.cpu * count for key, count in total(first).items()) >= 15990
    nudged = {key: weight * chance.uniform(0.9, 1.1) for key, weight in demand.items()}
    second = fewest([replace(room(16), current=held) for held in first], nudged)
    assert sum((Counter(new) - Counter(old)).total() for old, new in zip(first, second, strict=True)) < 100
