"""The route that runs an exec over a WebSocket, or reattaches to a named session's."""

import asyncio
import sqlite3
from contextlib import suppress
from dataclasses import dataclass

from starlette.websockets import WebSocket, WebSocketDisconnect

from traforetto.common.api import frames, models
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.http.edge import as_api_error
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import read_query
from traforetto.common.http.serving.connection import connection_of
from traforetto.common.http.sockets import accepted_subprotocol
from traforetto.common.tasks import first_to_end
from traforetto.worker.exec.execution import Execution
from traforetto.worker.operations.execs import known_session, start_for_socket
from traforetto.worker.operations.guest import GuestOperations
from traforetto.worker.sandboxes.sandbox import Sandbox

# A client that reattaches has this long to ask for history before live frames begin.
_HISTORY_GRACE_SECONDS = 0.25
_ENDED_HISTORY_GRACE_SECONDS = 2
_PROBE_SECONDS = 0.5


class ExecSocketRoute:
    def __init__(self, operations: GuestOperations) -> None:
        self._operations = operations

    async def exec_socket(self, websocket: WebSocket, call: Call) -> None:
        query = read_query(websocket, models.SocketQuery)
        if query.command is None and query.session is None:
            raise invalid_request("command: is required, unless session names one to reattach to")
        async with self._operations.for_socket(call, query.session) as sandbox:
            known = await known_session(sandbox, query)
            await websocket.accept(accepted_subprotocol(websocket))
            # A client that has gone shows as one of these, depending on who notices first.
            with suppress(WebSocketDisconnect, RuntimeError):
                try:
                    execution = known or await start_for_socket(sandbox, query)
                    await _Attachment(websocket, call, sandbox, execution, query).run(known is not None)
                except (ApiError, OSError, sqlite3.Error) as error:
                    await websocket.send_text(frames.error_frame(as_api_error(error).message).decode())
                await websocket.close(1000)


@dataclass(eq=False, repr=False)
class _Attachment:
    """Joins one socket to one exec: output frames go out, and input and control frames come in."""

    _websocket: WebSocket
    _call: Call
    _sandbox: Sandbox
    _execution: Execution
    _query: models.SocketQuery

    def __post_init__(self) -> None:
        self._pacer = self._call.budget.pacer
        self._named = self._query.session is not None
        self._history_from: int | None = None
        self._client_spoke = asyncio.Event()
        self._writing_input = asyncio.Event()

    async def run(self, reattached: bool) -> None:
        metered = self._pacer.metered
        try:
            await first_to_end(
                metered(self._receive), metered(self._send, reattached), self._until_client_gone()
            )
        finally:
            if not self._named and not self._execution.done:
                await self._pacer.next_step()  # all of a client's sockets may go at once
                await self._execution.kill()

    async def _send(self, reattached: bool) -> None:
        execution = self._execution
        reader = execution.add_reader(execution.spool.last if reattached else 0)
        history_end: int | None = None
        try:
            if reattached:
                with suppress(TimeoutError):
                    grace = _ENDED_HISTORY_GRACE_SECONDS if execution.done else _HISTORY_GRACE_SECONDS
                    async with asyncio.timeout(grace):
                        await self._client_spoke.wait()
            while True:
                if self._history_from is not None:
                    history_end = execution.last_watermark
                    execution.move_reader(reader, min(self._history_from, history_end))
                    self._history_from = None
                page = execution.page(reader.cursor, self._call.buffer_bytes // 2, watermarks=self._named)
                await self._send_all(page.frames)
                execution.move_reader(reader, page.next_cursor)
                if history_end is not None and page.next_cursor >= history_end:
                    history_end = None
                    await self._websocket.send_text(frames.no_more_history_frame(page.next_cursor).decode())
                if self._history_from is None:
                    if page.done:
                        break
                    if reader.cursor == execution.last_watermark:
                        await execution.changed()
                    else:
                        await self._pacer.next_step()
        finally:
            execution.remove_reader(reader)
        if self._query.client_closes:
            # Chromium's WebSocketStream drops the messages that it still holds when a socket closes.
            await asyncio.Future()

    async def _send_all(self, encoded: list[bytes]) -> None:
        """Send frames and free each at once, since a slow reader may keep this waiting for good."""
        encoded.reverse()
        while encoded:
            await self._websocket.send_text(encoded.pop().decode())
            await connection_of(self._websocket.scope).drained()

    async def _receive(self) -> None:
        try:
            while not await self._apply(await self._next_frame()):
                self._client_spoke.set()
        except ValueError as error:
            raise invalid_request(str(error)) from None

    async def _next_frame(self) -> frames.ClientFrame:
        await asyncio.sleep(0)  # many may have come in one read
        await self._pacer.request_turn()
        if (message := await self._websocket.receive())["type"] != "websocket.receive":
            raise WebSocketDisconnect
        return frames.parse_client_frame(message.get("text") or message.get("bytes") or "")

    async def _until_client_gone(self) -> None:
        """Ping while input waits to be written: the client's close waits behind that, so only a ping shows it."""
        while await self._writing_input.wait():
            await asyncio.sleep(_PROBE_SECONDS)
            if self._writing_input.is_set() and not connection_of(self._websocket.scope).ping():
                return

    async def _apply(self, frame: frames.ClientFrame) -> bool:
        """Act on a client's frame. Returns True if the client is done with this socket."""
        execution = self._execution
        if isinstance(frame, frames.StdinFrame):
            if not execution.record.interactive:
                if frame.data:
                    raise ValueError("a stdin frame needs interactive=true")
            elif (exec_input := execution.input) is not None:
                self._writing_input.set()
                if frame.data:
                    await exec_input.write(frame.data)
                else:
                    await exec_input.end()
                self._writing_input.clear()
        elif isinstance(frame, frames.ResizeFrame):
            if not execution.record.tty:
                raise ValueError("a resize frame needs tty=true")
            if frame.terminal.rows and frame.terminal.cols:
                await execution.resize(frame.terminal.rows, frame.terminal.cols)
        elif not self._named:
            raise ValueError(f"a {frame.type} frame needs session=NAME")
        elif isinstance(frame, frames.LeaveFrame):
            if frame.type == "close":
                self._sandbox.execs.history.end_session(execution)
                self._named = False
            return True
        elif frame.type == "history":
            self._history_from = frame.watermark
            execution.notify()
        return False
