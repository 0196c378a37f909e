"""All the execs of one sandbox: starting them, finding them, and keeping their output within a budget."""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import structlog

from traforetto.common import limits
from traforetto.common.errors import ApiError, idempotency_conflict
from traforetto.common.ids import new_id
from traforetto.common.models import Exec, ExecRequest
from traforetto.worker import shell
from traforetto.worker.context import WorkerContext
from traforetto.worker.execs.execution import Execution
from traforetto.worker.execs.signals import signal_tree
from traforetto.worker.execs.spool import Spool, segments_in
from traforetto.worker.guests import Guest
from traforetto.worker.records import ExecRecord

log = structlog.get_logger()

KEPT_EXECS = 1000
_START_MARGIN_SECONDS = 2


class ExecBook:
    def __init__(
        self, context: WorkerContext, sandbox_id: str, guest: Guest, folder: Path, on_end: Callable[[], None]
    ) -> None:
        self.running: set[Execution] = set()
        self._context = context
        self._sandbox_id = sandbox_id
        self._guest = guest
        self._folder = folder
        self._on_end = on_end
        self._keep_bytes = context.settings.exec_output_mib * limits.MIB
        self._all: dict[str, Execution] = {}
        self._by_name: dict[str, Execution] = {}
        self._starting: dict[str, asyncio.Task[Execution]] = {}
        self._disk_bytes = 0
        self._closed = False

    def load(self) -> None:
        """Take over the execs of an earlier run of the worker."""
        stored = segments_in(self._folder)
        for record in self._context.store.execs(self._sandbox_id):
            exec_id = record.exec.exec_id
            spool = Spool(self._folder, exec_id, self._keep_bytes, stored.get(exec_id, ()), record.frames)
            execution = Execution(record, spool, self._guest.link)
            self._index(execution)
            self._disk_bytes += spool.disk_bytes
            if not execution.done:
                execution.fail("the worker restarted, and lost the rest of this command's output")
                self._conclude(execution)

    def get(self, exec_id: str) -> Execution:
        if exec_id not in self._all:
            message = f"this sandbox has no such exec; it keeps its last {KEPT_EXECS}"
            raise ApiError(404, "exec_not_found", message)
        return self._all[exec_id]

    async def session(self, name: str) -> Execution | None:
        """An exec's id works as a name too, so that a socket can follow an exec that a POST started."""
        return await self._named(f"session {name}") or self._all.get(name)

    def end_session(self, execution: Execution) -> None:
        self._by_name.pop(f"session {execution.record.session}", None)
        execution.record.session = None
        self._save(execution)

    async def start(
        self,
        request: ExecRequest,
        base_env: Mapping[str, str],
        *,
        idempotency: str | None = None,
        body_digest: str = "",
        session: str | None = None,
        tied_to_socket: bool = False,
    ) -> Execution:
        name = f"session {session}" if session else idempotency
        if name and (earlier := await self._named(name)):
            if earlier.record.body_digest != body_digest:
                raise idempotency_conflict()
            return earlier
        if len(self.running) >= (most := self._context.settings.max_concurrent_execs):
            message = f"this sandbox already runs {most} execs; wait for one, or signal it"
            raise ApiError(429, "too_many_execs", message, retry_after=1)
        words = [request.command] if isinstance(request.command, str) else request.command
        if sum(map(len, (*words, *request.env.values()))) > limits.COMMAND_BYTES:
            message = f"command and env are over {limits.COMMAND_BYTES:,} bytes together; upload a script"
            raise ApiError(413, "command_too_large", message)
        record = ExecRecord(
            exec=Exec(exec_id=new_id("exec"), started_at=datetime.now(UTC)),
            interactive=request.interactive,
            tty=request.tty,
            supervised=tied_to_socket or request.timeout_seconds is not None,
            session=session,
            idempotency=idempotency,
            body_digest=body_digest,
        )
        structlog.contextvars.bind_contextvars(exec_id=record.exec.exec_id)
        spool = Spool(self._folder, record.exec.exec_id, self._keep_bytes)
        execution = Execution(record, spool, self._guest.link)
        if name is None:
            return await self._launch(execution, request, base_env)
        self._starting[name] = starting = self._context.tasks.spawn(
            self._launch(execution, request, base_env)
        )
        starting.add_done_callback(lambda _: self._starting.pop(name))
        return await asyncio.shield(starting)

    def fail_running(self, reason: str) -> None:
        for execution in self.running:
            execution.fail(reason)

    def close(self, reason: str) -> None:
        """Nothing more is stored, as the sandbox is going."""
        self._closed = True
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
                if execution.record.pid and self._guest.link.traits.isolated:
                    await signal_tree(self._guest.link, execution.record.pid, "KILL")
                self._release_orphan(execution)

    def _orphans(self) -> list[Execution]:
        return [one for one in self._all.values() if one.info.state == "failed" and one.record.supervised]

    def _release_orphan(self, execution: Execution) -> None:
        execution.record.supervised = False
        self._save(execution)

    async def _named(self, name: str) -> Execution | None:
        while name in self._starting and not self._starting[name].done():
            await asyncio.wait([self._starting[name]])
        return self._by_name.get(name)

    async def _launch(
        self, execution: Execution, request: ExecRequest, base_env: Mapping[str, str]
    ) -> Execution:
        context, began = self._context, time.monotonic()
        self.running.add(execution)
        try:
            # Stored before it runs: a retry after a crash must find it, and not run it again.
            context.store.save_exec(self._sandbox_id, execution.record)
            oom_kills = self._guest.oom_kills()
            with context.telemetry.span("exec.start"):
                channel, pid = await shell.start_command(
                    self._guest.link,
                    shell.command_script(request.command, {**base_env, **request.env}, request.workdir),
                    request.command,
                    request.workdir,
                    request.user,
                    (request.rows, request.cols) if request.tty else None,
                    min(
                        shell.START_SECONDS,
                        (request.timeout_seconds or shell.START_SECONDS) + _START_MARGIN_SECONDS,
                    ),
                )
        except BaseException as error:
            self.running.discard(execution)
            if isinstance(error, ApiError) and error.status >= 500 and execution.record.idempotency:
                execution.fail(f"the command may or may not have started: {error.message}")
                self._index(execution)
                self._conclude(execution)
            elif isinstance(error, Exception):
                with suppress(sqlite3.Error):
                    context.store.delete_exec(self._sandbox_id, execution.info.exec_id)
            raise
        execution.attach_channel(channel, pid)
        self._index(execution)
        if execution.record.supervised:
            self._save(execution)
        context.metrics.exec_started(self._guest.spec, time.monotonic() - began)
        context.tasks.spawn(self._run(execution, request, oom_kills))
        return execution

    async def _run(self, execution: Execution, request: ExecRequest, oom_kills: int) -> None:
        context, began = self._context, time.monotonic()
        sides = []
        if request.stdin:
            sides.append(context.tasks.spawn(_feed(execution, request)))
        elif not request.interactive:
            await execution.end_input()
        if request.timeout_seconds is not None:
            sides.append(context.tasks.spawn(_time_out(execution, request.timeout_seconds)))
        with context.telemetry.span("exec.run"):
            try:
                await execution.pump(self._spooled)
            except OSError as error:
                execution.fail(f"the worker could not store the output: {error.strerror}")
                await asyncio.wait([context.tasks.spawn(execution.signal("KILL"))])
            except asyncio.CancelledError:
                execution.fail("the worker stopped, and lost the rest of this command's output")
                raise
            finally:
                # A timeout's kill is left to finish: the command's children may still be there.
                for side in sides if not execution.info.timed_out else ():
                    side.cancel()
                self._conclude(execution, oom_kills)
        # Behind the answer, which is already on its way.
        asyncio.get_running_loop().call_soon(
            context.metrics.exec_ended, self._guest.spec, execution.info, time.monotonic() - began
        )

    def _conclude(self, execution: Execution, oom_kills_before: int | None = None) -> None:
        execution.conclude()
        info = execution.info
        if (
            info.exit_code == 137
            and oom_kills_before is not None
            and self._guest.oom_kills() > oom_kills_before
        ):
            info.reason = "out_of_memory"
        self.running.discard(execution)
        self._save(execution)
        self._on_end()
        if len(self._all) > KEPT_EXECS + len(self.running):
            self._forget(next(other for other in self._all.values() if other.done))

    def _save(self, execution: Execution) -> None:
        try:
            if not self._closed:
                self._context.store.save_exec(self._sandbox_id, execution.record)
        except sqlite3.Error as error:
            log.error("exec_not_stored", reason=str(error))

    def _index(self, execution: Execution) -> None:
        self._all[execution.info.exec_id] = execution
        if name := _name_of(execution.record):
            self._by_name[name] = execution

    def _forget(self, execution: Execution) -> None:
        del self._all[execution.info.exec_id]
        self._by_name.pop(_name_of(execution.record) or "", None)
        with suppress(sqlite3.Error):
            self._context.store.delete_exec(self._sandbox_id, execution.info.exec_id)
        while self._drop_output(execution):
            pass

    def _spooled(self, change_bytes: int) -> None:
        self._disk_bytes += change_bytes
        budget = self._context.settings.sandbox_output_mib * limits.MIB
        if self._disk_bytes > budget:
            finished = [execution for execution in self._all.values() if execution.done]
            for execution in (*finished, *sorted(self.running, key=lambda each: -each.spool.disk_bytes)):
                while self._disk_bytes > budget and self._drop_output(execution):
                    pass

    def _drop_output(self, execution: Execution) -> bool:
        before = execution.spool.disk_bytes
        dropped = execution.spool.drop_oldest()
        self._disk_bytes -= before - execution.spool.disk_bytes
        return dropped


def _name_of(record: ExecRecord) -> str | None:
    return f"session {record.session}" if record.session else record.idempotency


async def _feed(execution: Execution, request: ExecRequest) -> None:
    await execution.write(request.stdin or b"")
    if not request.interactive:
        await execution.end_input()


async def _time_out(execution: Execution, seconds: float) -> None:
    if not await execution.wait(seconds):
        execution.info.timed_out = True
        await execution.kill()
