"""Starting commands, and following them."""

import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable

import structlog

from traforetto.common import models
from traforetto.common.errors import ApiError
from traforetto.common.gate import Call
from traforetto.worker.guest_io.execs.execution import Execution, Page
from traforetto.worker.guest_io.execs.registry import ExecOrder, session_conflict
from traforetto.worker.sandboxes.registry import Sandboxes
from traforetto.worker.sandboxes.sandbox import Sandbox


class ExecOperations:
    def __init__(self, sandboxes: Sandboxes) -> None:
        self._sandboxes = sandboxes

    async def start(
        self, call: Call, order: ExecOrder, wait: float | None, on_started: Callable[[], Awaitable[None]]
    ) -> tuple[models.Exec, Page | None]:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            execution = await sandbox.start_exec(order)
            await on_started()
            if wait is None:
                return execution.info, None
            await execution.wait(wait)
        # Output that has already expired is for the frames route to report.
        page = execution.page(0, call.buffer_bytes) if execution.spool.first == 1 else Page([], 0, False)
        return execution.info, page

    async def get_exec(self, call: Call) -> models.Exec:
        return self._find(call)[1].info

    async def signal_exec(self, call: Call, query: models.SignalQuery) -> None:
        sandbox, execution = self._find(call)
        with sandbox.in_use():
            await (execution.kill() if query.signal == "KILL" else execution.signal(query.signal))

    async def frames(self, call: Call, query: models.FramesQuery) -> Page:
        sandbox, execution = self._find(call)
        with sandbox.in_use():
            await execution.wait_for_frames(query.cursor, query.wait)
        return execution.page(query.cursor, call.buffer_bytes)

    async def write(
        self, call: Call, query: models.StdinQuery, chunks: AsyncIterator[bytes], key: str | None
    ) -> None:
        sandbox, execution = self._find(call)
        exec_input, position = execution.open_input(key), 0
        with sandbox.in_use():
            async for chunk in chunks:
                if exec_input is not None:
                    await exec_input.write(chunk, key, position)
                position += len(chunk)
            if query.eof and exec_input is not None:
                await exec_input.end(key, position)

    def _find(self, call: Call) -> tuple[Sandbox, Execution]:
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox
        execution = sandbox.execs.history.get(call.path["exec_id"])
        structlog.contextvars.bind_contextvars(exec_id=execution.info.exec_id)
        return sandbox, execution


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
        **query.model_dump(exclude={"session", "stdin", "interactive", "wait", "rows", "cols"}),
        **{name: cells for name in ("rows", "cols") if (cells := getattr(query, name))},
        interactive=query.interactive or query.stdin or query.tty,
    )
    digest = _digest_of(query) if query.session else ""
    return await sandbox.start_exec(
        ExecOrder(request, body_digest=digest, session=query.session, tied_to_socket=not query.session)
    )


def _digest_of(query: models.SocketQuery) -> str:
    return hashlib.sha256(repr(query.command).encode()).hexdigest()
