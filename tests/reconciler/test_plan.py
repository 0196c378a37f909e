"""Planning and pauses, with no fleet."""

from collections import Counter
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from traforetto.reconciler.pauses import Pauses
from traforetto.reconciler.plan import PlanStep, Replica, ReplicaGoal, plan, plan_to_completion

pytestmark = pytest.mark.quick


NAMES, SPECS = st.sampled_from("ab"), st.sampled_from("xyz")
GOALS = st.dictionaries(NAMES, st.builds(ReplicaGoal, SPECS, st.integers(0, 4)))
FLEETS = st.lists(
    st.tuples(NAMES, st.integers(0, 4), SPECS, st.sampled_from(["ready", "starting", "failed"])), max_size=16
).map(lambda rows: [Replica(f"s{at}", *row[:3], "", row[3], at) for at, row in enumerate(rows)])


def after(steps, goals, fleet, clock):
    gone = {step.sandbox_id for step in steps}
    fleet = [one._replace(health="ready") if one.health == "starting" else one for one in fleet]
    made = [(next(clock), step) for step in steps if step.action == "create"]
    return [one for one in fleet if one.sandbox_id not in gone] + [
        Replica(f"s{at}", step.name, step.slot, goals[step.name].spec, "", "starting", at)
        for at, step in made
    ]


def wanted_by(goals):
    return sorted((name, slot, goal.spec) for name, goal in goals.items() for slot in range(goal.replicas))


def slots_in(fleet):
    return sorted((one.name, one.slot, one.spec) for one in fleet)


@given(GOALS, FLEETS)
def test_any_fleet_settles_and_no_working_slot_is_emptied(goals, fleet):
    clock = count(100)
    for _ in range(20):
        steps = plan(goals, fleet)
        assert sorted(plan(goals, fleet[::-1]), key=repr) == sorted(steps, key=repr)
        working = {(one.name, one.slot) for one in fleet if one.health != "failed"}
        fleet = after(steps, goals, fleet, clock)
        assert working & {slot[:2] for slot in wanted_by(goals)} <= {(one.name, one.slot) for one in fleet}
    assert slots_in(fleet) == wanted_by(goals) and plan(goals, fleet) == []


@given(GOALS, FLEETS)
def test_a_dry_run_plan_to_completions_a_way_to_the_goals(goals, fleet):
    assert slots_in(after(plan_to_completion(goals, fleet), goals, fleet, count(100))) == wanted_by(goals)


@given(GOALS, FLEETS)
def test_a_held_name_is_left_alone(goals, fleet):
    assert plan(goals, fleet, {"a"}) == [step for step in plan(goals, fleet) if step.name != "a"]


def test_a_rollout_has_one_extra_and_keeps_all_ready():
    goals, clock = {"a": ReplicaGoal("new", 5)}, count(100)
    fleet = [Replica(f"s{slot}", "a", slot, "old", "", "ready", slot) for slot in range(5)]
    while slots_in(fleet) != wanted_by(goals):
        fleet = after(plan(goals, fleet), goals, fleet, clock)
        assert len(fleet) <= 6 and Counter(one.health for one in fleet)["ready"] >= 5


def test_a_create_under_way_is_neither_repeated_nor_overtaken():
    old = [Replica(f"s{slot}", "a", slot, "old", "", "ready", slot) for slot in range(2)]
    coming = Replica("", "a", 0, "new", "", "starting", float("inf"))
    assert plan({"a": ReplicaGoal("new", 2)}, [*old, coming]) == []
    assert plan({}, [coming]) == []


def test_a_sandbox_that_fails_before_its_create_is_answered_counts_as_failed():
    failed = Replica("s0", "a", 0, "new", "", "failed", 0)
    coming = Replica("", "a", 0, "new", "", "starting", float("inf"))
    assert plan({"a": ReplicaGoal("new", 1)}, [failed, coming]) == [
        PlanStep("delete", "a", 0, "failed", "s0")
    ]


def test_pauses_double_up_to_five_minutes_and_are_forgotten():
    pauses, now, lengths = Pauses(), 0, []
    for wait in [0] * 12 + [601]:
        now += wait
        pauses.record_failure("key", now, first_is_free=True)
        lengths.append(pauses.next_end(now) if pauses.holds("key", now) else 0)
        now += lengths[-1]
    assert lengths == [0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300, 0]
