"""Operations on execs: starting, signalling and feeding them, and reading their output."""

import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext

import structlog

from traforetto.common.api import limits, models
from traforetto.common.api.errors import ApiError
from traforetto.common.http.gate import Call
from traforetto.worker.exec.execution import Execution, OutputPage
from traforetto.worker.exec.interpreters import launch_for_watch
from traforetto.worker.exec.registry import ExecLaunch, session_conflict
from traforetto.worker.files import guest_files
from traforetto.worker.operations.interpreters import run_code, run_in_shell
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.sandbox import Sandbox

_WATCH_READY_SECONDS = 60


class ExecOperations:
    def __init__(self, sandboxes: SandboxRegistry) -> None:
        self._sandboxes = sandboxes

    async def start(
        self, call: Call, launch: ExecLaunch, wait: float | None, on_started: Callable[[], Awaitable[None]]
    ) -> tuple[models.Exec, OutputPage | None]:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            status = sandbox.record.prepare
            prepared = status is not None and status.state == "succeeded"
            if launch.request is not None and launch.request.if_prepared and not prepared:
                cause = status.error if status else "the create had none"
                message = f"if_prepared: `prepare` has not succeeded: {cause}"
                launch.error = ApiError("not_prepared", message)
            if launch.request is not None and launch.request.shell_id is not None:
                execution = await run_in_shell(sandbox, launch)
            else:
                execution = await sandbox.start_exec(launch)
            await on_started()
            return await _first_page(call, execution, wait)

    async def start_code(
        self, call: Call, request: models.CodeRequest, wait: float | None, key: str | None, digest: str
    ) -> tuple[models.Exec, OutputPage | None]:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            return await _first_page(call, await run_code(sandbox, request, key, digest), wait)

    async def watch_directory(self, call: Call, query: models.WatchQuery) -> models.Exec:
        """Start an exec that reports a directory's changes, and return once none can be missed."""
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            query.user = query.user or sandbox.record.user
            folder = await guest_files.readable_directory(sandbox.guest.ssh, query)
            try:
                launch = launch_for_watch(folder, query.recursive, query.user, query.timeout_seconds)
                execution = await sandbox.start_exec(launch)
            except ApiError as error:
                if error.code == "command_not_found":
                    raise ApiError("unsupported", "a watch needs python3, which the image lacks") from None
                raise
            await execution.wait_for_frames(0, _WATCH_READY_SECONDS)
            first = execution.spool.read(0, limits.KIB, 1)
            if not first or first[0][1] != "stdout":
                await execution.kill()
                cause = first[0][2][:300].decode(errors="replace").strip() if first else "it did not begin"
                raise ApiError("file_error", f"the watch failed: {cause}")
            return execution.info

    async def list_execs(self, call: Call) -> models.ExecList:
        running = self._sandboxes.get(call.sandbox_id).sandbox.execs.running
        found = [
            models.RunningExec(**vars(one.info), cursor=one.spool.last) for one in running if one.info.pid
        ]
        return models.ExecList(execs=sorted(found, key=lambda info: info.started_at))

    async def get_exec(self, call: Call) -> models.Exec:
        return self._find(call)[1].info

    async def signal_exec(self, call: Call, query: models.SignalQuery) -> None:
        async with self._acting_on(call) as execution:
            await (execution.kill() if query.signal == "KILL" else execution.signal(query.signal))

    async def frames(self, call: Call, query: models.FramesQuery) -> OutputPage:
        sandbox, execution = self._find(call)
        with sandbox.in_use():
            await execution.wait_for_frames(query.cursor, query.wait)
        return execution.page(query.cursor, call.buffer_bytes)

    async def write(
        self, call: Call, query: models.StdinQuery, chunks: AsyncIterator[bytes], key: str | None
    ) -> None:
        async with self._acting_on(call) as execution:
            exec_input, position = execution.open_input(key), 0
            async for chunk in chunks:
                if exec_input is not None:
                    await exec_input.write(chunk, key, position)
                position += len(chunk)
            if query.eof and exec_input is not None:
                await exec_input.end(key, position)

    @asynccontextmanager
    async def _acting_on(self, call: Call) -> AsyncIterator[Execution]:
        sandbox, execution = self._find(call)
        with sandbox.in_use():
            async with self._sandboxes.get(sandbox.id).use() if execution.resumable else nullcontext():
                yield execution

    def _find(self, call: Call) -> tuple[Sandbox, Execution]:
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox
        execution = sandbox.execs.history.get(call.path["exec_id"])
        structlog.contextvars.bind_contextvars(exec_id=execution.info.exec_id)
        return sandbox, execution


async def _first_page(
    call: Call, execution: Execution, wait: float | None
) -> tuple[models.Exec, OutputPage | None]:
    if wait is None:
        return execution.info, None
    await execution.wait(wait)
    # Output that has already expired is for the frames route to report.
    page = execution.page(0, call.buffer_bytes) if execution.spool.first == 1 else OutputPage([], 0, False)
    return execution.info, page


async def known_session(sandbox: Sandbox, query: models.SocketQuery) -> Execution | None:
    execution = await sandbox.execs.session(query.session) if query.session else None
    other = execution is not None and execution.record.body_digest not in ("", _digest_of(query))
    if execution and other and query.command is not None and (name := execution.record.session):
        raise session_conflict(name)
    return execution


async def start_for_socket(sandbox: Sandbox, query: models.SocketQuery) -> Execution:
    if query.command is None:
        message = f"no session is named {query.session}; give a command to start it"
        raise ApiError("session_not_found", message)
    request = models.ExecRequest(
        **query.model_dump(
            exclude={"session", "stdin", "interactive", "wait", "rows", "cols", "client_closes"}
        ),
        **{name: cells for name in ("rows", "cols") if (cells := getattr(query, name))},
        interactive=query.interactive or query.stdin or query.tty,
    )
    digest = _digest_of(query) if query.session else ""
    return await sandbox.start_exec(
        ExecLaunch(request, body_digest=digest, session=query.session, tied_to_socket=not query.session)
    )


def _digest_of(query: models.SocketQuery) -> str:
    return hashlib.sha256(repr(query.command).encode()).hexdigest()
