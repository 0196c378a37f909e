"""One sandbox's execs: starting them, following them to their end, and finding them again."""

import asyncio
import io
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO, Any

import structlog

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, idempotency_conflict
from traforetto.common.api.ids import new_id
from traforetto.common.api.models import Exec, ExecRequest
from traforetto.common.fairness.budgets import Slots
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.signal_tree import mark_of
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.exec.commands.supervisor import CommandSupervisor
from traforetto.worker.exec.execution import Execution
from traforetto.worker.exec.history import ExecHistory, OutputLimits, name_of
from traforetto.worker.exec.oom_kills import OomKills
from traforetto.worker.exec.record import ExecRecord, ExecStore
from traforetto.worker.exec.run import ExecRunner, ExecStart, size_of
from traforetto.worker.exec.scripts import signal_tree
from traforetto.worker.exec.spool import OutputDisk
from traforetto.worker.exec.timeout import ExecTimers, seconds_left
from traforetto.worker.metrics import WorkerMetrics


def session_conflict(name: str) -> ApiError:
    return ApiError("session_conflict", f"the session {name} has another command; leave it out to reattach")


@dataclass(frozen=True)
class ExecServices:
    """The worker-wide services that the execs of every sandbox use."""

    store: ExecStore
    tasks: Tasks
    metrics: WorkerMetrics
    max_running: int
    output_limits: OutputLimits


@dataclass
class ExecLaunch:
    """A request to start an exec. The start takes `request` and `stdin` out, so that their memory is freed."""

    request: ExecRequest | None
    stdin: IO[bytes] | None = None  # in place of the request's own, where that was large
    idempotency: str | None = None
    body_digest: str = ""
    session: str | None = None
    tied_to_socket: bool = False
    condition: str | None = None  # a shell's test, without which it does not start
    error: ApiError | None = None  # raised, unless this repeats an exec that has started


@dataclass(eq=False, repr=False)
class ExecRegistry:
    _services: ExecServices
    _sandbox_id: str
    _spec: GuestSpec
    _supervisor: CommandSupervisor
    _directory: Path
    _disk: OutputDisk
    _count_oom_kills: Callable[[], int]
    _on_end: Callable[[], None]

    def __post_init__(self) -> None:
        self._ssh = self._supervisor.ssh
        self.running: set[Execution] = set()
        store, output = self._services.store, self._services.output_limits
        self.history = ExecHistory(self._sandbox_id, self._directory, self._ssh, store, self._disk, output)
        self.timeouts = ExecTimers()
        self._oom_kills = OomKills(self._count_oom_kills)
        max_running, fix = self._services.max_running, "wait for one, or signal it"
        self._slots = Slots(self._ssh.budget, max_running, "too_many_execs", "running execs", fix)
        self._starting: dict[str, asyncio.Task[Execution]] = {}

    async def session(self, name: str) -> Execution | None:
        """Find an exec by its session's name, or by its id, so that a socket can follow one that a POST started."""
        await self._started(f"session {name}")
        return self.history.find(f"session {name}", name)

    async def start(self, launch: ExecLaunch, base_env: Mapping[str, str]) -> Execution:
        request, launch.request = launch.request, None
        assert request is not None
        record = ExecRecord(
            exec=Exec(exec_id=new_id("exec"), started_at=datetime.now(UTC)),
            interactive=request.interactive,
            tty=request.tty,
            supervised=True,
            tied_to_socket=launch.tied_to_socket,
            resumable=request.resumable,
            session=launch.session,
            idempotency=launch.idempotency,
            body_digest=launch.body_digest,
        )
        if name := name_of(record):
            await self._started(name)
            if earlier := self.history.find(name):
                if earlier.record.body_digest != launch.body_digest:
                    raise session_conflict(launch.session) if launch.session else idempotency_conflict()
                return earlier
        if launch.error is not None:
            raise launch.error
        if size_of(request.command, request.env) > limits.COMMAND_BYTES:
            message = f"command and env are over {limits.COMMAND_BYTES:,} bytes together; upload a script"
            raise ApiError("command_too_large", message)
        self._slots.take()
        structlog.contextvars.bind_contextvars(exec_id=record.exec.exec_id)
        execution = self.history.new(record)
        self.running.add(execution)
        stdin, launch.stdin = launch.stdin or (io.BytesIO(request.stdin) if request.stdin else None), None
        start = ExecStart(request, {**base_env, **request.env}, stdin, launch.condition)
        if name is None:
            return await self._launch(execution, start)
        return await asyncio.shield(self._begin(execution, self._launch, start))

    def sample_oom_kills(self) -> None:
        if self.running:
            self._oom_kills.sample()

    def trim_output(self) -> None:
        self.history.trim(self.running)

    def fail_running(self, reason: str) -> None:
        for execution in self.running:
            execution.fail(reason)
        self.wake()

    async def kill_unresumable(self, reason: str) -> None:
        """Kill the execs that a hibernation ends, so that what is reported as ended does not run on later."""
        ending = [execution for execution in self.running if not execution.resumable]
        for execution in ending:
            execution.fail(reason)
        await asyncio.gather(*(self._kill_orphan(execution, just_failed=True) for execution in ending))

    def hibernate(self, reason: str) -> None:
        """Fail the execs that cannot outlast a hibernation. The others wait for `wake`."""
        self._ssh.awake.clear()
        self.timeouts.pause("hibernation")
        for execution in self.running:
            if not execution.resumable:
                execution.fail(reason)

    def wake(self) -> None:
        self._ssh.awake.set()
        self.timeouts.resume("hibernation")

    def close(self, reason: str) -> None:
        self.history.close()
        self.fail_running(reason)

    def recover(self, guest_runs: bool, hibernating: bool) -> None:
        """Resume the execs that an earlier worker left running."""
        if hibernating:
            self._ssh.awake.clear()
            self.timeouts.pause("hibernation")
        for execution in self.history.load():
            self._run_of(execution).recover()
            if (guest_runs and execution.record.place is not None) or (hibernating and execution.resumable):
                self._slots.take_anyway()
                self.running.add(execution)
                self._begin(execution, self._resume)
            else:
                self.history.lose(execution, "the worker restarted, and its guest had not kept this command")

    def forget_orphans(self) -> None:
        """Forget the processes of failed execs, whose pids mean nothing in a guest that has booted again."""
        self._oom_kills.reset()
        for execution in self.history.orphans():
            self._release_orphan(execution)

    async def kill_orphans(self) -> None:
        """End the processes of failed execs, which nobody could see or signal any more."""
        for execution in self.history.orphans():
            await self._kill_orphan(execution)

    async def _kill_orphan(self, execution: Execution, *, just_failed: bool = False) -> None:
        # Without isolation, the pid may by now be a stranger's.
        leader = execution.record.pid if self._ssh.capabilities.isolated or just_failed else None
        with suppress(ApiError):
            await signal_tree(self._ssh, leader, "KILL", mark_of(execution.info.exec_id))
            self._release_orphan(execution)

    def _release_orphan(self, execution: Execution) -> None:
        execution.record.supervised = False
        if self.history.find(exec_id=execution.info.exec_id) is execution:
            self.history.save(execution)

    async def _started(self, name: str) -> None:
        while name in self._starting:
            await asyncio.wait([self._starting[name]])

    def _begin(
        self, execution: Execution, work: Callable[..., Coroutine[Any, Any, Execution]], *arguments: Any
    ) -> asyncio.Task[Execution]:
        """Run `work` on the exec as a task, which whoever asks for the exec by its name meanwhile waits for."""
        starting = self._services.tasks.spawn(self._ssh.budget.pacer.metered(work, execution, *arguments))
        if name := name_of(execution.record):
            self._starting[name] = starting
            starting.add_done_callback(lambda _: self._starting.pop(name))
        return starting

    def _run_of(self, execution: Execution) -> ExecRunner:
        save = partial(self.history.save, execution)
        return ExecRunner(execution, self._supervisor, self._directory, self._disk, self._oom_kills, save)

    async def _launch(self, execution: Execution, start: ExecStart) -> Execution:
        services, began, run = self._services, time.monotonic(), self._run_of(execution)
        try:
            with services.metrics.span("exec.start"):
                # Stored before it runs: a retry after a crash must find it, and not run it again.
                store = partial(services.store.save_exec, self._sandbox_id, execution.record)
                await run.start(start, store)
        except BaseException as error:
            self._not_started(execution, error)
            raise
        self.history.add(execution)
        services.metrics.exec_started(self._spec, time.monotonic() - began)
        services.tasks.spawn(self._ssh.budget.pacer.metered(self._follow, run, start.request.timeout_seconds))
        return execution

    async def _resume(self, execution: Execution) -> Execution:
        run = self._run_of(execution)
        try:
            await run.confirm_start()
        except BaseException as error:
            self._not_started(execution, error)
            raise
        seconds = seconds_left(execution.record)
        self._services.tasks.spawn(self._ssh.budget.pacer.metered(self._follow, run, seconds))
        if execution.record.tied_to_socket:
            self._services.tasks.spawn(execution.kill())
        return execution

    def _not_started(self, execution: Execution, error: BaseException) -> None:
        command = execution.command
        if not isinstance(error, Exception):  # the worker is stopping, and the next one finds out
            return self._stop_counting(execution)
        unsure = isinstance(error, ApiError) and error.code == "guest_unreachable"
        if unsure and execution.record.idempotency and command is not None and command.may_have_run:
            execution.fail(f"the command may or may not have started: {error}")
            self.history.add(execution)
            return self._conclude(execution)
        self._stop_counting(execution)
        execution.conclude()
        self.history.forget(execution)
        return None if command is None else command.release()

    async def _follow(self, run: ExecRunner, timeout_seconds: float | None) -> None:
        metrics, execution = self._services.metrics, run.execution
        with metrics.span("exec.run"):
            try:
                await run.follow(timeout_seconds, self.timeouts, self.trim_output)
            except asyncio.CancelledError:
                if execution.record.place is None:
                    execution.fail("the worker stopped, and its guest could not keep this command")
                    self._conclude(execution)
                raise
            except BaseException:
                self._conclude(execution)
                raise
            self._conclude(execution)
        if execution.lost and self._ssh.connected:  # else the next connection sees to it
            await self._kill_orphan(execution, just_failed=True)
        seconds = (datetime.now(UTC) - execution.info.started_at).total_seconds()
        metrics.exec_ended(self._spec, execution.info, max(seconds, 0))

    def _conclude(self, execution: Execution) -> None:
        command, info, record = execution.command, execution.info, execution.record
        execution.conclude()
        if info.exit_code == 137 and not (execution.killed or info.timed_out):
            if record.oom_kills_before is not None and self._oom_kills.claim(record.oom_kills_before):
                info.reason = "out_of_memory"
            elif record.deadline is not None and record.deadline <= datetime.now(UTC):
                info.timed_out = True  # the guest saw to it while the worker was away
        self._stop_counting(execution)
        self.history.finished(execution)
        if command is not None:
            command.release()
        self._on_end()

    def _stop_counting(self, execution: Execution) -> None:
        self.running.remove(execution)
        self._slots.give_back()
