"""Stands between a socket and uvicorn, and decides how much is read from it, and when."""

import asyncio
import time
from functools import partial
from typing import Any, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common import limits
from traforetto.common.budgets import SMALL_MESSAGE_BYTES, ClientBudget, MessageRoom
from traforetto.common.serving.idle import KEEP_ALIVE_SECONDS, LEAST_WEIGHT, IdleConnections
from traforetto.common.serving.uvicorn_internals import BoundedHttp, BoundedWebSocket

_KEY = "traforetto.connection"
_HEAD_READ_BYTES = 16 * limits.KIB
_SOCKET_READ_BYTES = 32 * limits.KIB  # which may be thousands of tiny frames
_OWING_READ_BYTES = 256
_UNPACED_BYTES = 64 * limits.KIB
_BUFFER = memoryview(bytearray(256 * limits.KIB))  # shared, since each read is copied out at once


def connection_of(scope: Scope) -> "Connection":
    connection: Connection = scope["state"][_KEY]
    return connection


def tracking(app: ASGIApp) -> ASGIApp:
    """Tells each connection when its request is over."""

    async def tracked(scope: Scope, receive: Receive, send: Send) -> None:
        connection = connection_of(scope)
        connection.request = scope
        if scope["type"] == "websocket":
            receive = partial(connection.next_message, receive)
        try:
            await app(scope, receive, send)
        finally:
            if connection.request is scope:  # or a pipelined one has begun
                connection.rest()

    return tracked


class Connection(asyncio.BufferedProtocol):
    def __init__(self, idle: IdleConnections, app_state: object, **for_uvicorn: Any) -> None:
        self.request: Scope | None = None
        self._idle = idle
        self._inner: asyncio.Protocol = BoundedHttp(app_state={_KEY: self}, **for_uvicorn)
        self._budget: ClientBudget | None = None  # kept between requests, with what its client owes
        self._room: MessageRoom | None = None  # there while a client is charged
        self._read_bytes = _HEAD_READ_BYTES
        self._received = 0
        self._resting = self._lost = self._inner_paused = self._has_turn = False
        self._waiting: asyncio.Task[None] | None = None
        self._wants_message = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    def charge_to(self, budget: ClientBudget, read_bytes: int) -> None:
        """Until the request is over. The client's own limits now bound this connection."""
        self._idle.remove(self)
        self._budget, self._room, self._received, self._resting = budget, MessageRoom(budget), 0, False
        self._read_bytes = _SOCKET_READ_BYTES if isinstance(self._inner, BoundedWebSocket) else read_bytes

    def rest(self) -> None:
        self._let_go()
        self.request, self._read_bytes, self._received, self._resting = None, _HEAD_READ_BYTES, 0, True
        if not self._lost:
            self._idle.add(self, KEEP_ALIVE_SECONDS + 1)
            self._idle.weigh(self, self._transport.get_write_buffer_size())

    async def drained(self) -> None:
        await self._writable.wait()

    async def next_message(self, receive: Receive) -> Message:
        """Asking for a message shows that the last one is no longer held."""
        if self._room is not None and self._waiting is None:
            self._room.release()
        self._wants_message.set()
        try:
            return await receive()
        finally:
            self._wants_message.clear()

    def abort(self) -> None:
        self._transport.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._inner.connection_made(cast(asyncio.Transport, _InnerTransport(self._transport, self)))
        self._idle.add(self, limits.HEAD_SECONDS)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _BUFFER[: _OWING_READ_BYTES if self._owes_turn() else self._read_bytes]

    def buffer_updated(self, nbytes: int) -> None:
        began = time.thread_time()
        self._received += nbytes
        self._has_turn = False
        self._inner.data_received(bytes(_BUFFER[:nbytes]))
        if self._room is None or self._budget is None:
            return self._count_as_idle()
        self._budget.pacer.add(time.thread_time() - began)
        if self._waiting is None and (self._owes_turn() or self._lacks_room(self._room)):
            self._waiting = asyncio.create_task(self._wait(self._budget, self._room))
            self._update_reading()
        return None

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        self._idle.remove(self)
        self._writable.set()
        self._inner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._writable.clear()
        self._inner.pause_writing()
        self._idle.weigh(self, self._transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        self._writable.set()
        self._inner.resume_writing()

    def hand_to(self, protocol: asyncio.Protocol) -> None:
        self._inner = protocol

    def pause_for_inner(self, paused: bool) -> None:
        self._inner_paused = paused
        self._update_reading()

    def _count_as_idle(self) -> None:
        if self._resting:
            self._resting = False
            self._idle.add(self, limits.HEAD_SECONDS)
        if self._received > LEAST_WEIGHT:
            # More than a head is the body of a refused request, which is thrown away.
            held = min(self._received, 2 * limits.REQUEST_HEAD_BYTES) + self._unfinished_bytes()
            self._idle.weigh(self, held)

    def _owes_turn(self) -> bool:
        if self._received <= _UNPACED_BYTES or self._has_turn or self._room is None:
            return False
        return self._budget is not None and self._budget.pacer.owing

    def _unfinished_bytes(self) -> int:
        return self._inner.unfinished_bytes if isinstance(self._inner, BoundedWebSocket) else 0

    def _lacks_room(self, room: MessageRoom) -> bool:
        size = self._unfinished_bytes()
        return size > SMALL_MESSAGE_BYTES and not (self._wants_message.is_set() and room.covers(size))

    async def _wait(self, budget: ClientBudget, room: MessageRoom) -> None:
        while self._lacks_room(room):
            if not self._wants_message.is_set():
                await self._wants_message.wait()
                room.release()
            await room.grow(self._unfinished_bytes())
        await budget.pacer.stream_turn()
        self._waiting, self._has_turn = None, True
        self._update_reading()

    def _let_go(self) -> None:
        if self._waiting is not None:
            self._waiting.cancel()
            self._waiting = None
            self._update_reading()
        if self._room is not None:
            self._room.release()
            self._room = None

    def _update_reading(self) -> None:
        if self._lost or self._transport.is_closing():
            return
        if self._inner_paused or self._waiting is not None:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()


class _InnerTransport:
    """The socket as uvicorn sees it."""

    def __init__(self, transport: asyncio.Transport, connection: Connection) -> None:
        self._transport = transport
        self.write, self.is_closing = transport.write, transport.is_closing
        self.set_protocol = connection.hand_to
        self.pause_reading = partial(connection.pause_for_inner, True)
        self.resume_reading = partial(connection.pause_for_inner, False)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
