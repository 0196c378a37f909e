"""One sandbox's execs: starting them, following them to their end, and finding them again."""

import asyncio
import io
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import structlog

from traforetto.common import limits
from traforetto.common.budgets import Slots
from traforetto.common.errors import ApiError, idempotency_conflict
from traforetto.common.ids import new_id
from traforetto.common.models import Exec, ExecRequest
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.guest_io import shell
from traforetto.worker.guest_io.execs.execution import Execution
from traforetto.worker.guest_io.execs.history import History, OutputLimits, name_of
from traforetto.worker.guest_io.execs.record import ExecRecord, ExecStore
from traforetto.worker.guest_io.execs.signals import signal_tree
from traforetto.worker.guest_io.execs.spool import OutputDisk
from traforetto.worker.guest_io.link import Link
from traforetto.worker.metrics import WorkerMetrics

_START_MARGIN_SECONDS = 2
_SMALL_COMMAND_BYTES = 16 * limits.KIB


@dataclass(frozen=True)
class ExecServices:
    """What the execs of every sandbox use."""

    store: ExecStore
    tasks: Tasks
    metrics: WorkerMetrics
    most_running: int
    output_limits: OutputLimits


@dataclass
class ExecOrder:
    """Starting it takes over `request` and `stdin`, so that nobody holds them while the command runs."""

    request: ExecRequest | None
    stdin: IO[bytes] | None = None  # in place of the request's own, where that was large
    idempotency: str | None = None
    body_digest: str = ""
    session: str | None = None
    tied_to_socket: bool = False


class Execs:
    def __init__(
        self,
        services: ExecServices,
        sandbox_id: str,
        spec: GuestSpec,
        link: Link,
        folder: Path,
        disk: OutputDisk,
        oom_kills: Callable[[], int],
        on_end: Callable[[], None],
    ) -> None:
        self.running: set[Execution] = set()
        self.history = History(sandbox_id, folder, link, services.store, disk, services.output_limits)
        self._services = services
        self._sandbox_id = sandbox_id
        self._spec = spec
        self._link = link
        self._disk = disk
        self._oom_kills = oom_kills
        self._on_end = on_end
        fix = "wait for one, or signal it"
        self._slots = Slots(link.budget, services.most_running, "too_many_execs", "running execs", fix)
        self._starting: dict[str, asyncio.Task[Execution]] = {}

    async def session(self, name: str) -> Execution | None:
        """An exec's id works as a name too, so that a socket can follow an exec that a POST started."""
        await self._started(f"session {name}")
        return self.history.find(f"session {name}", name)

    async def start(self, order: ExecOrder, base_env: Mapping[str, str]) -> Execution:
        request, order.request = order.request, None
        assert request is not None
        record = ExecRecord(
            exec=Exec(exec_id=new_id("exec"), started_at=datetime.now(UTC)),
            interactive=request.interactive,
            tty=request.tty,
            supervised=order.tied_to_socket or request.timeout_seconds is not None,
            session=order.session,
            idempotency=order.idempotency,
            body_digest=order.body_digest,
        )
        if name := name_of(record):
            await self._started(name)
            if earlier := self.history.find(name):
                if earlier.record.body_digest != order.body_digest:
                    raise idempotency_conflict()
                return earlier
        if _size_of(request.command, request.env) > limits.COMMAND_BYTES:
            message = f"command and env are over {limits.COMMAND_BYTES:,} bytes together; upload a script"
            raise ApiError("command_too_large", message)
        self._slots.take()
        structlog.contextvars.bind_contextvars(exec_id=record.exec.exec_id)
        execution = self.history.new(record)
        self.running.add(execution)
        stdin, order.stdin = order.stdin or (io.BytesIO(request.stdin) if request.stdin else None), None
        arguments = (execution, request, {**base_env, **request.env}, stdin)
        if name is None:
            return await self._launch(*arguments)
        starting = self._services.tasks.spawn(self._link.budget.pacer.metered(self._launch, *arguments))
        self._starting[name] = starting
        starting.add_done_callback(lambda _: self._starting.pop(name))
        return await asyncio.shield(starting)

    def trim_output(self) -> None:
        self.history.trim(self.running)

    def fail_running(self, reason: str) -> None:
        for execution in self.running:
            execution.fail(reason)

    def close(self, reason: str) -> None:
        self.history.close()
        self.fail_running(reason)

    def forget_orphans(self) -> None:
        """For a guest that has booted again, where their pids mean nothing."""
        for execution in self._orphans():
            self._release_orphan(execution)

    async def kill_orphans(self) -> None:
        """End the commands whose timeout or socket was lost with their connection."""
        for execution in self._orphans():
            with suppress(ApiError):
                # Without isolation, the pid may by now be a stranger's.
                if execution.record.pid and self._link.traits.isolated:
                    await signal_tree(self._link, execution.record.pid, "KILL")
                self._release_orphan(execution)

    def _orphans(self) -> list[Execution]:
        return [one for one in self.history.all() if one.info.state == "failed" and one.record.supervised]

    def _release_orphan(self, execution: Execution) -> None:
        execution.record.supervised = False
        self.history.save(execution)

    async def _started(self, name: str) -> None:
        while name in self._starting:
            await asyncio.wait([self._starting[name]])

    async def _launch(
        self, execution: Execution, request: ExecRequest, env: Mapping[str, str], stdin: IO[bytes] | None
    ) -> Execution:
        services, began = self._services, time.monotonic()
        try:
            # Stored before it runs: a retry after a crash must find it, and not run it again.
            services.store.save_exec(self._sandbox_id, execution.record)
            # Read while the guest is starting the command, when the worker has nothing else to do for it.
            asyncio.get_running_loop().call_later(0.001, self._note_oom_kills, execution)
            with services.metrics.span("exec.start"):
                await self._start_command(execution, request, env)
        except BaseException as error:
            if stdin is not None:
                stdin.close()
            unsure = isinstance(error, ApiError) and error.code == "guest_unreachable"
            if unsure and execution.record.idempotency:
                execution.fail(f"the command may or may not have started: {error}")
                self.history.add(execution)
                self._conclude(execution)
            else:
                self._stop_counting(execution)
                if isinstance(error, Exception):
                    self.history.unstore(execution)
            raise
        self.history.add(execution)
        if execution.record.supervised:
            self.history.save(execution)
        services.metrics.exec_started(self._spec, time.monotonic() - began)
        metered = self._link.budget.pacer.metered
        services.tasks.spawn(metered(self._run, execution, stdin, request.timeout_seconds))
        return execution

    async def _start_command(
        self, execution: Execution, request: ExecRequest, env: Mapping[str, str]
    ) -> None:
        seconds = min(
            shell.START_SECONDS, (request.timeout_seconds or shell.START_SECONDS) + _START_MARGIN_SECONDS
        )
        async with AsyncExitStack() as stack:
            if (size := _size_of(request.command, env)) > _SMALL_COMMAND_BYTES:
                await stack.enter_async_context(self._link.budget.commands.hold(size))
                await self._link.budget.pacer.next_step()
            with self._link.budget.pacer.long_step() if size > _SMALL_COMMAND_BYTES else nullcontext():
                script = shell.command_script(request.command, env, request.workdir)
            channel, pid = await shell.start_command(
                self._link,
                script,
                request.command,
                request.workdir,
                request.user,
                (request.rows, request.cols) if request.tty else None,
                seconds,
            )
        execution.attach_channel(channel, pid)

    async def _run(
        self, execution: Execution, stdin: IO[bytes] | None, timeout_seconds: float | None
    ) -> None:
        tasks, metrics, began = self._services.tasks, self._services.metrics, time.monotonic()
        sides = []
        if stdin is not None:
            sides.append(tasks.spawn(_feed(execution, stdin)))
            sides[-1].add_done_callback(lambda _: stdin.close())
        elif not execution.record.interactive:
            await execution.end_input()
        if timeout_seconds is not None:
            sides.append(tasks.spawn(_time_out(execution, timeout_seconds)))
        with metrics.span("exec.run"):
            try:
                await execution.pump(self._disk, self.trim_output)
            except OSError as error:
                execution.fail(f"the worker could not store the output: {error.strerror}")
                await asyncio.wait([tasks.spawn(execution.signal("KILL"))])
            except asyncio.CancelledError:
                execution.fail("the worker stopped, and lost the rest of this command's output")
                raise
            finally:
                # A timeout's kill is left to finish: the command's children may still be there.
                for side in sides if not execution.info.timed_out else ():
                    side.cancel()
                self._conclude(execution)
        metrics.exec_ended(self._spec, execution.info, time.monotonic() - began)

    def _note_oom_kills(self, execution: Execution) -> None:
        execution.oom_kills_before = self._oom_kills()

    def _conclude(self, execution: Execution) -> None:
        execution.conclude()
        info, before = execution.info, execution.oom_kills_before
        if info.exit_code == 137 and before is not None and self._oom_kills() > before:
            info.reason = "out_of_memory"
        self._stop_counting(execution)
        self.history.finished(execution, len(self.running))
        self._on_end()

    def _stop_counting(self, execution: Execution) -> None:
        self.running.remove(execution)
        self._slots.give_back()


def _size_of(command: str | list[str], env: Mapping[str, str]) -> int:
    words = [command] if isinstance(command, str) else command
    return sum(map(len, words)) + sum(map(len, env)) + sum(map(len, env.values()))


async def _feed(execution: Execution, stdin: IO[bytes]) -> None:
    await execution.write_from(stdin)
    if not execution.record.interactive:
        await execution.end_input()


async def _time_out(execution: Execution, seconds: float) -> None:
    if not await execution.wait(seconds):
        execution.info.timed_out = True
        await execution.kill()
