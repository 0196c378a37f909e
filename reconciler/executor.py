"""Takes the steps of a plan. Each runs in the background, so that a slow one holds up no other."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Coroutine, Hashable, Mapping
from typing import Any

from traforetto import AsyncSandbox, Client, errors
from traforetto.common.tasks import Tasks
from traforetto.reconciler.desired import DesiredState, DesiredTable
from traforetto.reconciler.fleet import ObservedFleet, OwnedSandbox
from traforetto.reconciler.pauses import Pauses
from traforetto.reconciler.plan import PlanStep, Replica, plan
from traforetto.reconciler.readiness import seconds_in_doubt, why_never_ready
from traforetto.reconciler.tags import ReplicaTags

_CREATES_AT_ONCE = 8  # of one table
_DELETES_AT_ONCE = 32


class PlanExecutor:
    def __init__(
        self,
        client: Client,
        owner: str,
        say: Callable[[str], object],
        on_end: Callable[[], object],
        on_missing_image: Callable[[str], object],
        first_pause_seconds: float,
    ) -> None:
        self._client = client
        self._owner = owner
        self._say = say
        self._on_end = on_end
        self._on_missing_image = on_missing_image
        self.pauses = Pauses(first_pause_seconds)
        self._tasks = Tasks()
        self._turns = asyncio.Semaphore(_DELETES_AT_ONCE)
        self._running: set[Hashable] = set()
        self._creating: set[Replica] = set()
        self._ended: list[Hashable] = []
        self._made: set[str] = set()
        self._proofs: dict[str, asyncio.Task[None]] = {}
        self._verdicts: dict[str, str | None] = {}  # None for ready
        self._known: dict[str, str | None] = {}  # the verdicts that came before the last list
        self._failures_seen: set[str] = set()
        self._errors: dict[tuple[str, str], str] = {}  # by name and spec

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def creating(self) -> bool:
        return bool(self._creating)

    def before_list(self) -> None:
        """What ends during a list may not show in it, and so counts as under way until the next."""
        self._running.difference_update(self._ended)
        self._ended.clear()
        self._creating.intersection_update(self._running)
        self._known = dict(self._verdicts)

    def judge(self, fleet: ObservedFleet, desired: DesiredState | None) -> list[Replica]:
        """The replicas, of which one in doubt counts as starting until it has shown that it works."""
        tables = desired.tables if desired else {}
        rolling = {one.marks.name for one in fleet if _wanted_for(one, tables) is None}
        replicas, doubted = [], set()
        for owned in fleet:
            replica, wanted = owned.replica, _wanted_for(owned, tables)
            failure = owned.failure or self._known.get(replica.sandbox_id)
            if failure:
                replica = replica._replace(health="failed")
                self._note_failure(replica, failure, wanted)
            elif wanted and replica.health == "ready" and self._in_doubt(owned, wanted, rolling):
                replica = replica._replace(health="starting")
                doubted.add(replica.sandbox_id)
                if replica.sandbox_id not in self._proofs:
                    self._proofs[replica.sandbox_id] = self._tasks.spawn(self._prove(owned, wanted))
            replicas.append(replica)
        for sandbox_id in self._proofs.keys() - doubted:
            self._proofs.pop(sandbox_id).cancel()
        self._forget_all_but(fleet.owned, {(name, wanted.goal.spec) for name, wanted in tables.items()})
        return replicas

    def act(
        self, fleet: ObservedFleet, desired: DesiredState, replicas: list[Replica], held: Collection[str]
    ) -> list[PlanStep]:
        """Gives the plan, with the steps that have to wait."""
        steps = plan(desired.goals, [*replicas, *self._creating], held)
        creating = Counter(replica.name for replica in self._creating)
        # What is no longer wanted goes first, since a create may need its room.
        leaving = [("delete", step.sandbox_id) for step in steps if step.reason in ("surplus", "unlisted")]
        making_room = not all(map(self._paused, leaving))
        for step in steps:
            if step.sandbox_id is not None:
                owned, key = fleet.owned[step.sandbox_id], ("delete", step.sandbox_id)
                resting = step.reason == "failed" and self._paused((step.name, owned.marks.spec, step.slot))
                if not resting and self._may_start(key):
                    self._start(key, self._delete(owned, step))
                continue
            wanted = desired.tables[step.name]
            waits = making_room or self._paused((step.name, wanted.goal.spec))
            if not waits and creating[step.name] < _CREATES_AT_ONCE:
                creating[step.name] += 1
                coming = Replica(
                    "", step.name, step.slot, wanted.goal.spec, desired.commit, "starting", float("inf")
                )
                self._creating.add(coming)
                self._start(coming, self._create(wanted, coming, step))
        return steps

    def errors(self, desired: DesiredState | None, replicas: list[Replica]) -> dict[str, str]:
        """Each table's last failure, until all its replicas are ready."""
        ready = Counter((one.name, one.spec) for one in replicas if one.health == "ready")
        for name, goal in (desired.goals if desired else {}).items():
            if ready[name, goal.spec] >= goal.replicas:
                self._errors.pop((name, goal.spec), None)
        return {name: error for (name, _), error in self._errors.items()}

    async def close(self) -> None:
        await self._tasks.close()

    def _in_doubt(self, owned: OwnedSandbox, wanted: DesiredTable, rolling: Collection[str]) -> bool:
        sandbox, seconds = owned.sandbox, seconds_in_doubt(wanted.table)
        if not seconds or sandbox.id in self._known or sandbox.info.state == "hibernating":
            return False
        young = time.time() - sandbox.info.created_at.timestamp() < seconds
        begun = sandbox.id in self._made or sandbox.id in self._proofs
        return young or begun or owned.marks.name in rolling

    def _note_failure(self, replica: Replica, cause: str, wanted: DesiredTable | None) -> None:
        if wanted is not None and replica.sandbox_id not in self._failures_seen:
            self._failures_seen.add(replica.sandbox_id)
            key = (replica.name, replica.spec, replica.slot)
            # A list can show a sandbox before its create has been answered.
            being_made = any((one.name, one.spec, one.slot) == key for one in self._creating)
            ours = being_made or replica.sandbox_id in self._made
            self.pauses.note_failure(key, time.monotonic(), first_is_free=not ours)
            self._fail(wanted, f"replica {replica.slot} failed: {cause}")

    def _fail(self, wanted: DesiredTable, cause: str) -> None:
        error = f"{wanted.place}: {wanted.table.name}: {cause}"
        self._errors[wanted.table.name, wanted.goal.spec] = error
        self._say(error)

    def _forget_all_but(self, sandbox_ids: Collection[str], specs: Collection[tuple[str, str]]) -> None:
        if not self._creating:
            self._made.intersection_update(sandbox_ids)
        self._failures_seen.intersection_update(sandbox_ids)
        self._verdicts = {one: verdict for one, verdict in self._verdicts.items() if one in sandbox_ids}
        self._errors = {key: error for key, error in self._errors.items() if key in specs}

    def _paused(self, key: Hashable) -> bool:
        return self.pauses.holds(key, time.monotonic())

    def _may_start(self, key: Hashable) -> bool:
        return key not in self._running and not self._paused(key)

    def _start(self, key: Hashable, work: Coroutine[Any, Any, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            self._ended.append(key)
            self._on_end()

        self._running.add(key)
        self._tasks.spawn(work).add_done_callback(ended)

    async def _prove(self, owned: OwnedSandbox, wanted: DesiredTable) -> None:
        verdict = await why_never_ready(owned.sandbox, wanted.table)
        self._verdicts[owned.sandbox.id] = verdict
        self._on_end()

    async def _create(self, wanted: DesiredTable, coming: Replica, step: PlanStep) -> None:
        marks = ReplicaTags(
            self._owner, step.name, step.slot, coming.spec, coming.commit, wanted.table.ttl_seconds
        )
        options: dict[str, Any] = wanted.options | {"tags": wanted.table.tags | marks.tags}
        key, table = f"{self._owner}-{coming.spec}-{step.slot}", (step.name, coming.spec)
        try:
            sandbox = await AsyncSandbox.create(client=self._client, idempotency_key=key, **options)
        except errors.TraforettoError as error:
            if error.code == "idempotency_conflict":  # another reconciler has made it, at another commit
                await asyncio.sleep(1)
            elif not self._paused(table):
                self.pauses.note_failure(table, time.monotonic())
                self._fail(wanted, f"cannot create it: {error}")
                if error.code in ("image_unavailable", "image_not_found"):
                    self._on_missing_image(options.get("image", ""))
        else:
            self._made.add(sandbox.id)
            self.pauses.clear(table)
            self._say(f"{step.name}/{step.slot}: created {sandbox.id} ({step.reason})")

    async def _delete(self, owned: OwnedSandbox, step: PlanStep) -> None:
        try:
            async with self._turns:
                await owned.sandbox.delete()
        except errors.TraforettoError as error:
            self.pauses.note_failure(("delete", owned.sandbox.id), time.monotonic())
            self._say(f"{step.name}/{step.slot}: cannot delete {owned.sandbox.id}: {error}")
        else:
            self._say(f"{step.name}/{step.slot}: deleted {owned.sandbox.id} ({step.reason})")


def _wanted_for(owned: OwnedSandbox, tables: Mapping[str, DesiredTable]) -> DesiredTable | None:
    wanted = tables.get(owned.marks.name)
    return wanted if wanted is not None and wanted.goal.spec == owned.marks.spec else None
