"""The reconciler's main loop. Each pass lists the fleet, chooses the commit in effect, and starts the next steps."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Literal

from traforetto import AsyncImages, Client
from traforetto.common.tasks import Tasks
from traforetto.reconciler.branch import Branch
from traforetto.reconciler.builds import Builds
from traforetto.reconciler.desired import Commits, Secrets
from traforetto.reconciler.executor import PlanExecutor
from traforetto.reconciler.fleet import ObservedFleet
from traforetto.reconciler.git import Clone, cloned
from traforetto.reconciler.leases import Leases
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.pauses import Pauses
from traforetto.reconciler.plan import PlanStep, Replica, plan_to_completion
from traforetto.reconciler.source import GitSource, redacted
from traforetto.reconciler.status import Status, tally

Mode = Literal["follow", "once", "look"]
_MIN_GAP_SECONDS = 0.1
_UNSETTLED_SECONDS = 1
_FETCH_WAIT_SECONDS = 2  # then the pass goes on with what it has
_FRESH_SECONDS = 5  # while it changes things, lest it undo another reconciler's work for long


@dataclass(frozen=True)
class Assignment:
    """What a reconciler follows, and what it works with. `say` is given each line of its progress."""

    source: GitSource
    owner: str
    client: Client
    secrets: Secrets
    nix: NixSettings
    interval_seconds: float
    say: Callable[[str], object]


class Reconciler:
    """Follows one branch. Get one from `reconciling`."""

    def __init__(self, job: Assignment, clone: Clone, mode: Mode) -> None:
        self._job = job
        self._mode = mode
        self._nudged = asyncio.Event()
        self._tasks = Tasks()
        nudge, publish = self._nudged.set, mode != "look"
        images = AsyncImages(job.client)
        self._builds = Builds(clone, images, job.owner, job.nix, self._tasks, self._report, nudge, publish)
        self._branch = Branch(clone, Commits(clone, self._builds, job.secrets if publish else None))
        self._fleet = ObservedFleet(job.client, job.owner)
        pauses = Pauses(math.inf if mode == "once" else 1)
        self._executor = PlanExecutor(self._fleet, self._builds, pauses, self._tasks, self._report, nudge)
        self._leases = Leases(self._fleet, self._report)
        self._fetching: asyncio.Task[None] | None = None
        self._renewing: asyncio.Task[None] | None = None
        self._fetched_at = -math.inf
        self._woken = self._changing = self._starting = False
        self._commits_at_fetch: frozenset[str] = frozenset()
        self._images_pruned_at: str | None = None
        self._last: Status | None = None

    def wake(self) -> None:
        """Fetch now, since the branch may have moved."""
        self._woken = True
        self._nudged.set()

    async def follow(self, on_pass: Callable[[Status], object] | None = None) -> Status:
        """Run passes without end, or in the mode `once` until nothing more can be done."""
        if self._renewing is None:  # it goes on while a `follow` that has failed is called again
            self._renewing = self._tasks.keep_running("reconciler_leases", self._leases.run)
        while True:
            self._nudged.clear()
            status, at_rest = await self._pass()
            if on_pass is not None:
                on_pass(status)
            if at_rest and self._mode == "once":
                await self._leases.renew_due()
                return status
            await asyncio.sleep(_MIN_GAP_SECONDS)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._nudged.wait(), self._seconds_to_next_pass())

    async def look(self) -> tuple[Status, list[PlanStep]]:
        """A dry run: the status, and every step that would be taken."""
        await self._fleet.refresh()
        replicas = [owned.replica for owned in self._fleet]
        await self._branch.fetch(frozenset(replica.commit for replica in replicas))
        while True:
            self._nudged.clear()
            await self._branch.choose(replicas)
            if not self._branch.building:
                break
            await self._nudged.wait()
        desired, held = self._branch.desired, await self._branch.names_ahead(replicas)
        steps = plan_to_completion(desired.goals, replicas, held) if desired and not self._fleet.error else []
        failures = {
            one.tags.name: f"{one.tags.name}: replica {one.tags.slot} failed: {one.failure}"
            for one in self._fleet
            if one.failure
        }
        settled = not steps and all(replica.health == "ready" for replica in replicas)
        return self._status(replicas, failures, settled), steps

    async def aclose(self) -> None:
        await self._tasks.close()
        await self._leases.renewals.close()

    async def _pass(self) -> tuple[Status, bool]:
        fleet, branch, executor = self._fleet, self._branch, self._executor
        executor.before_list()
        await fleet.refresh()
        replicas = [owned.replica for owned in fleet]
        if fleet.error:
            return self._report_status(replicas, settled=False), self._mode == "once" and not executor.busy
        await self._fetch_if_due(frozenset(replica.commit for replica in replicas))
        fetching = self._fetching is not None and not self._fetching.done()
        await branch.choose(replicas)
        desired, held = branch.desired, await branch.names_ahead(replicas)
        if desired is not None and desired.commit != (self._last and self._last.commit):
            self._report(f"commit {desired.commit[:12]} is in effect")
        replicas = executor.assess(desired)
        steps = executor.apply(desired, replicas, held) if desired else []
        self._changing = bool(steps) or executor.busy
        self._starting = starting = any(replica.health == "starting" for replica in replicas)
        unknown = branch.building or (fetching and (branch.head is None or bool(held)))
        at_rest = not (executor.busy or starting or unknown)
        settled = desired is not None and not (steps or held or starting or unknown or executor.creating)
        if settled and desired is not None and desired.commit == branch.head != self._images_pruned_at:
            self._images_pruned_at = desired.commit
            in_use = {one.options.get("image", "") for one in desired.tables.values()}
            await self._builds.remove_images_except(in_use)
        return self._report_status(replicas, settled), at_rest

    async def _fetch_if_due(self, commits: frozenset[str]) -> None:
        """Fetch the branch. The list comes first, so that no commit in it is newer than what the fetch finds."""
        desired, age = self._branch.desired, time.monotonic() - self._fetched_at
        interval = min(self._job.interval_seconds, _FRESH_SECONDS if self._changing else math.inf)
        new_commits = commits - self._commits_at_fetch - {desired.commit if desired else ""}
        is_due = self._woken or new_commits or age >= interval
        if is_due and (self._fetching is None or self._fetching.done()):
            self._woken, self._commits_at_fetch, self._fetched_at = False, commits, time.monotonic()
            self._fetching = self._tasks.spawn(self._branch.fetch(commits))
            if not (await asyncio.wait([self._fetching], timeout=_FETCH_WAIT_SECONDS))[0]:
                self._fetching.add_done_callback(lambda _: self._nudged.set())

    def _seconds_to_next_pass(self) -> float:
        """How long to sleep. Its own work wakes it, but what another reconciler started is only seen by listing."""
        now, interval = time.monotonic(), self._job.interval_seconds
        if self._fleet.error:
            return min(interval, _FRESH_SECONDS)
        to_fetch = max(self._fetched_at + interval - now, min(interval, _UNSETTLED_SECONDS))
        return min(
            to_fetch, self._executor.pauses.next_end(now), _UNSETTLED_SECONDS if self._starting else math.inf
        )

    def _report_status(self, replicas: list[Replica], settled: bool) -> Status:
        status = self._status(replicas, self._executor.errors(self._branch.desired, replicas), settled)
        last = self._last
        if status.error and status.error != (last and last.error):
            self._report(status.error)
        was_settled = last is not None and (last.state, last.commit) == ("settled", status.commit)
        if status.state == "settled" and not was_settled:
            self._report("settled")
        self._last = status
        return status

    def _status(self, replicas: list[Replica], errors: dict[str, str], settled: bool) -> Status:
        desired, error = self._branch.desired, self._fleet.error or self._branch.error
        errors = {name: self._redact(message) for name, message in errors.items()}
        return Status(
            state="failing" if error or errors else "settled" if settled else "changing",
            head=self._branch.head,
            commit=desired.commit if desired else None,
            error=error and self._redact(error),
            sandboxes=tally(desired.goals if desired else None, replicas, errors),
        )

    def _report(self, text: str) -> None:
        self._job.say(self._redact(text))

    def _redact(self, text: str) -> str:
        login = self._job.source.login or ("", "")
        text = redacted(text, [*self._job.secrets.values.values(), login[1] or login[0]])
        return text.encode(errors="backslashreplace").decode()  # a file's name may be no text


@asynccontextmanager
async def reconciling(job: Assignment, mode: Mode = "follow") -> AsyncIterator[Reconciler]:
    with cloned(job.source) as clone:
        async with aclosing(Reconciler(job, clone, mode)) as reconciler:
            yield reconciler
