"""Carries out the reconciler's plan: its creates, deletes and readiness checks, with pauses after failures.

Each runs in the background, so that a slow one holds up no other.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Coroutine, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from traforetto import AsyncSandbox, errors
from traforetto.common.backoff import backoff_seconds
from traforetto.common.tasks import Tasks
from traforetto.reconciler.builds import Builds
from traforetto.reconciler.config import SandboxTable
from traforetto.reconciler.desired import DesiredState, DesiredTable
from traforetto.reconciler.fleet import ObservedFleet, OwnedSandbox, ReplicaTags
from traforetto.reconciler.pauses import Pauses
from traforetto.reconciler.plan import PlanStep, Replica, plan

_CREATES_AT_ONCE = 8  # of one table
_DELETES_AT_ONCE = 32
_STAY_UP_SECONDS = 2
_READY_TRY_SECONDS = 30


@dataclass(eq=False, repr=False)
class PlanExecutor:
    _fleet: ObservedFleet
    _builds: Builds
    pauses: Pauses
    _tasks: Tasks
    _report: Callable[[str], object]
    _on_end: Callable[[], object]

    def __post_init__(self) -> None:
        self._delete_slots = asyncio.Semaphore(_DELETES_AT_ONCE)
        self._running: set[Hashable] = set()
        self.creating: set[Replica] = set()
        self._ended: list[Hashable] = []
        self._created: set[str] = set()
        self._checks: dict[str, asyncio.Task[None]] = {}  # of readiness, by sandbox
        self._results: dict[str, str | None] = {}  # of those checks: why it is not ready, or None
        self._results_before_list: dict[str, str | None] = {}
        self._failures_seen: set[str] = set()
        self._errors: dict[tuple[str, str], str] = {}  # by name and spec

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def before_list(self) -> None:
        """Retire the steps that have ended. One that ends during a list may not show in it, and is kept."""
        self._running.difference_update(self._ended)
        self._ended.clear()
        self.creating.intersection_update(self._running)
        self._results_before_list = dict(self._results)

    def assess(self, desired: DesiredState | None) -> list[Replica]:
        """The replicas with their health. A new one counts as starting until it has shown that it works."""
        tables = desired.tables if desired else {}
        rolling = {one.tags.name for one in self._fleet if _current_table(one, tables) is None}
        replicas, checking = [], set()
        for owned in self._fleet:
            replica, wanted = owned.replica, _current_table(owned, tables)
            failure = owned.failure or self._results_before_list.get(replica.sandbox_id)
            if failure:
                replica = replica._replace(health="failed")
                self._record_failure(replica, failure, wanted)
            elif wanted and replica.health == "ready" and self._needs_ready_check(owned, wanted, rolling):
                replica = replica._replace(health="starting")
                checking.add(replica.sandbox_id)
                if replica.sandbox_id not in self._checks:
                    self._checks[replica.sandbox_id] = self._tasks.spawn(self._check_ready(owned, wanted))
            replicas.append(replica)
        for sandbox_id in self._checks.keys() - checking:
            self._checks.pop(sandbox_id).cancel()
        self._forget_all_but(self._fleet.owned, {(name, wanted.goal.spec) for name, wanted in tables.items()})
        return replicas

    def apply(self, desired: DesiredState, replicas: list[Replica], held: Collection[str]) -> list[PlanStep]:
        """Start the steps that can be taken now, and return the whole plan."""
        steps = plan(desired.goals, [*replicas, *self.creating], held)
        creating = Counter(replica.name for replica in self.creating)
        # What is no longer wanted goes first, since a create may need its capacity.
        leaving = [("delete", step.sandbox_id) for step in steps if step.reason in ("surplus", "unlisted")]
        freeing_capacity = not all(map(self._paused, leaving))
        for step in steps:
            if step.sandbox_id is not None:
                owned, key = self._fleet.owned[step.sandbox_id], ("delete", step.sandbox_id)
                paused = step.reason == "failed" and self._paused((step.name, owned.tags.spec, step.slot))
                if not (paused or key in self._running or self._paused(key)):
                    self._start(key, self._delete(owned, step))
                continue
            wanted = desired.tables[step.name]
            waits = freeing_capacity or self._paused((step.name, wanted.goal.spec))
            if not waits and creating[step.name] < _CREATES_AT_ONCE:
                creating[step.name] += 1
                pending = Replica(
                    "", step.name, step.slot, wanted.goal.spec, desired.commit, "starting", float("inf")
                )
                self.creating.add(pending)
                self._start(pending, self._create(wanted, pending, step))
        return steps

    def errors(self, desired: DesiredState | None, replicas: list[Replica]) -> dict[str, str]:
        """Each table's last failure, until all its replicas are ready."""
        ready = Counter((one.name, one.spec) for one in replicas if one.health == "ready")
        for name, goal in (desired.goals if desired else {}).items():
            if ready[name, goal.spec] >= goal.replicas:
                self._errors.pop((name, goal.spec), None)
        return {name: error for (name, _), error in self._errors.items()}

    def _needs_ready_check(self, owned: OwnedSandbox, wanted: DesiredTable, rolling: Collection[str]) -> bool:
        sandbox, seconds = owned.sandbox, _startup_seconds(wanted.table)
        if not seconds or sandbox.id in self._results_before_list or sandbox.info.state == "hibernating":
            return False
        young = time.time() - sandbox.info.created_at.timestamp() < seconds
        begun = sandbox.id in self._created or sandbox.id in self._checks
        return young or begun or owned.tags.name in rolling

    def _record_failure(self, replica: Replica, cause: str, wanted: DesiredTable | None) -> None:
        if wanted is not None and replica.sandbox_id not in self._failures_seen:
            self._failures_seen.add(replica.sandbox_id)
            key = (replica.name, replica.spec, replica.slot)
            # A list can show a sandbox before its create has returned.
            being_created = any((one.name, one.spec, one.slot) == key for one in self.creating)
            ours = being_created or replica.sandbox_id in self._created
            self.pauses.record_failure(key, time.monotonic(), first_is_free=not ours)
            self._fail(wanted, f"replica {replica.slot} failed: {cause}")

    def _fail(self, wanted: DesiredTable, cause: str) -> None:
        error = f"{wanted.location}: {wanted.table.name}: {cause}"
        self._errors[wanted.table.name, wanted.goal.spec] = error
        self._report(error)

    def _forget_all_but(self, sandbox_ids: Collection[str], specs: Collection[tuple[str, str]]) -> None:
        if not self.creating:
            self._created.intersection_update(sandbox_ids)
        self._failures_seen.intersection_update(sandbox_ids)
        self._results = {one: result for one, result in self._results.items() if one in sandbox_ids}
        self._errors = {key: error for key, error in self._errors.items() if key in specs}

    def _paused(self, key: Hashable) -> bool:
        return self.pauses.holds(key, time.monotonic())

    def _start(self, key: Hashable, work: Coroutine[Any, Any, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            self._ended.append(key)
            self._on_end()

        self._running.add(key)
        self._tasks.spawn(work).add_done_callback(ended)

    async def _check_ready(self, owned: OwnedSandbox, wanted: DesiredTable) -> None:
        self._results[owned.sandbox.id] = await _wait_until_ready(owned.sandbox, wanted.table)
        self._on_end()

    async def _create(self, wanted: DesiredTable, pending: Replica, step: PlanStep) -> None:
        tags = ReplicaTags(
            self._fleet.owner, step.name, step.slot, pending.spec, pending.commit, wanted.table.ttl_seconds
        )
        options: dict[str, Any] = wanted.options | {"tags": wanted.table.tags | tags.as_dict()}
        key, table = f"{self._fleet.owner}-{pending.spec}-{step.slot}", (step.name, pending.spec)
        try:
            sandbox = await AsyncSandbox.create(client=self._fleet.client, idempotency_key=key, **options)
        except errors.TraforettoError as error:
            if error.code == "idempotency_conflict":  # another reconciler has made it, at another commit
                await asyncio.sleep(1)
            elif not self._paused(table):
                self.pauses.record_failure(table, time.monotonic())
                self._fail(wanted, f"cannot create it: {error}")
                if error.code in ("image_unavailable", "image_not_found"):
                    self._builds.invalidate(options.get("image", ""))
        else:
            self._created.add(sandbox.id)
            self.pauses.clear(table)
            self._report(f"{step.name}/{step.slot}: created {sandbox.id} ({step.reason})")

    async def _delete(self, owned: OwnedSandbox, step: PlanStep) -> None:
        try:
            async with self._delete_slots:
                await owned.sandbox.delete()
        except errors.TraforettoError as error:
            self.pauses.record_failure(("delete", owned.sandbox.id), time.monotonic())
            self._report(f"{step.name}/{step.slot}: cannot delete {owned.sandbox.id}: {error}")
        else:
            self._report(f"{step.name}/{step.slot}: deleted {owned.sandbox.id} ({step.reason})")


def _current_table(owned: OwnedSandbox, tables: Mapping[str, DesiredTable]) -> DesiredTable | None:
    wanted = tables.get(owned.tags.name)
    return wanted if wanted is not None and wanted.goal.spec == owned.tags.spec else None


def _startup_seconds(table: SandboxTable) -> float:
    """For how long after its create a replica may be running and yet not be ready."""
    if table.ready_command is not None:
        return table.ready_timeout_seconds
    return _STAY_UP_SECONDS if table.command is not None or table.image_command else 0


async def _wait_until_ready(sandbox: AsyncSandbox, table: SandboxTable) -> str | None:
    """Return None once a replica is ready, or why it never was. The next list shows if its main process lasted."""
    if table.ready_command is None:
        await asyncio.sleep(_STAY_UP_SECONDS)
        return None
    deadline, failures = time.monotonic() + table.ready_timeout_seconds, 0
    while (left := deadline - time.monotonic()) > 0:
        with suppress(errors.TraforettoError):
            seconds = max(1, min(left, _READY_TRY_SECONDS))
            result = await sandbox.run(table.ready_command, timeout_seconds=seconds, max_output_bytes=1024)
            if result.exit_code == 0 and not result.timed_out:
                return None
        failures += 1
        await asyncio.sleep(min(backoff_seconds(failures, first=0.5, longest=5), left))
    return f"its ready_command did not succeed within {table.ready_timeout_seconds:g} s"
