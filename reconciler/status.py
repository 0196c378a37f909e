"""A reconciler's status, as the CLI and the hub show it: for each table, the replicas wanted and those that run."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal

from pydantic import BaseModel, Field

from traforetto.reconciler.plan import Replica, ReplicaGoal


class TableStatus(BaseModel):
    name: str
    wanted: int | None = Field(description="Null while no commit says.")
    ready: int
    starting: int
    failed: int
    outdated: int = Field(description="Those of an earlier table, which the other counts leave out.")
    commits: list[str] = Field(description="Those that its sandboxes were made at.")
    error: str | None = None


class Status(BaseModel):
    state: Literal["settled", "changing", "failing"]
    head: str | None = Field(description="The branch's tip, as last fetched.")
    commit: str | None = Field(description="The one in effect.")
    error: str | None = None
    sandboxes: list[TableStatus]


def tally(
    goals: Mapping[str, ReplicaGoal] | None, replicas: Iterable[Replica], errors: Mapping[str, str]
) -> list[TableStatus]:
    by_name: dict[str, list[Replica]] = defaultdict(list)
    for replica in sorted(replicas, key=lambda one: one.created_at):
        by_name[replica.name].append(replica)
    rows = []
    for name in sorted({*(goals or ()), *by_name}):
        goal = None if goals is None else goals.get(name, ReplicaGoal("", 0))
        current = [one.health for one in by_name[name] if goal is None or one.spec == goal.spec]
        row = TableStatus(
            name=name,
            wanted=None if goal is None else goal.replicas,
            ready=current.count("ready"),
            starting=current.count("starting"),
            failed=current.count("failed"),
            outdated=len(by_name[name]) - len(current),
            commits=list(dict.fromkeys(one.commit for one in by_name[name])),
            error=errors.get(name),
        )
        rows.append(row)
    return rows
