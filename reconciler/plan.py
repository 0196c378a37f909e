"""The reconciler's planner: a pure function from the wanted and the running replicas to creates and deletes.

Each replica has a numbered slot. Reconcilers that see the same fleet pick the same slots, and since a create's
idempotency key names its slot, they make one sandbox between them.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

Health = Literal["ready", "starting", "failed"]
Reason = Literal["missing", "changed", "failed", "replaced", "surplus", "unlisted", "duplicate"]


class ReplicaGoal(NamedTuple):
    spec: str  # a digest of all that the table says, apart from the count
    replicas: int


class Replica(NamedTuple):
    sandbox_id: str  # empty while its create is under way
    name: str
    slot: int
    spec: str
    commit: str
    health: Health
    created_at: float


class PlanStep(NamedTuple):
    action: Literal["create", "delete"]
    name: str
    slot: int
    reason: Reason
    sandbox_id: str | None = None


def plan(
    goals: Mapping[str, ReplicaGoal], replicas: Iterable[Replica], held: Collection[str] = ()
) -> list[PlanStep]:
    """The steps that can be taken now. Names that are `held` are left as they are."""
    by_name: dict[str, list[Replica]] = defaultdict(list)
    for replica in sorted(replicas, key=_claim_to_slot):
        by_name[replica.name].append(replica)
    steps: list[PlanStep] = []
    for name in sorted({*goals, *by_name}.difference(held)):
        if name in goals:
            steps += _steps_for(name, goals[name], by_name[name])
        else:
            steps += [_delete(replica, "unlisted") for replica in by_name[name]]
    return [step for step in steps if step.sandbox_id != ""]  # a create under way cannot be deleted


def _claim_to_slot(replica: Replica) -> tuple[bool, bool, float, str]:
    """Orders the replicas of a slot, of which the first keeps it.

    A create under way comes last. The list may already show its sandbox as failed, and that is no duplicate of it.
    """
    return replica.sandbox_id == "", replica.health == "failed", replica.created_at, replica.sandbox_id


def _steps_for(name: str, goal: ReplicaGoal, replicas: list[Replica]) -> Iterator[PlanStep]:
    new: dict[int, Replica] = {}
    old: dict[int, Replica] = {}
    for replica in replicas:
        if replica.slot >= goal.replicas:
            yield _delete(replica, "surplus")
        elif replica.spec != goal.spec:
            if replica.health == "failed" or old.setdefault(replica.slot, replica) is not replica:
                yield _delete(replica, "replaced")
        elif new.setdefault(replica.slot, replica) is not replica:
            yield _delete(replica, "duplicate")
    missing = [slot for slot in range(goal.replicas) if slot not in new and slot not in old]
    yield from (PlanStep("create", name, slot, "missing") for slot in missing)
    for slot, replica in new.items():
        if replica.health == "failed":
            yield _delete(replica, "failed")
        elif replica.health == "ready" and slot in old:
            yield _delete(old[slot], "replaced")
    steady = not missing and all(one.health == "ready" and slot not in old for slot, one in new.items())
    if old and steady:
        yield PlanStep("create", name, min(old), "changed")


def _delete(replica: Replica, reason: Reason) -> PlanStep:
    return PlanStep("delete", replica.name, replica.slot, reason, replica.sandbox_id)


def plan_to_completion(
    goals: Mapping[str, ReplicaGoal], replicas: Iterable[Replica], held: Collection[str] = ()
) -> list[PlanStep]:
    """Every step to the end, if each succeeds. A dry run shows these."""
    healthy = [one._replace(health="ready") if one.health == "starting" else one for one in replicas]
    first = [step for step in plan(goals, healthy, held) if step.reason != "changed"]
    refills = [PlanStep("create", one.name, one.slot, "failed") for one in first if one.reason == "failed"]
    gone = {step.sandbox_id for step in first}
    old = {
        (one.name, one.slot): one
        for one in healthy
        if one.sandbox_id not in gone and one.name not in held and one.spec != goals[one.name].spec
    }
    steps = first + [step for step in refills if (step.name, step.slot) not in old]
    for (name, slot), replica in sorted(old.items()):
        steps += [PlanStep("create", name, slot, "changed"), _delete(replica, "replaced")]
    return steps
