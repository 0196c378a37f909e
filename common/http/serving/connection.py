"""An asyncio protocol between each socket and uvicorn, which decides how much is read and when.

By itself uvicorn reads all that comes, and waits for a request's head without end.
"""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common.api import limits
from traforetto.common.fairness.budgets import SMALL_MESSAGE_BYTES, ClientBudget, MessageAllowance
from traforetto.common.fairness.pacing import Stopwatch, timed
from traforetto.common.http.serving import unmetered
from traforetto.common.http.serving.unmetered import AdmissionQueue, IdleConnections
from traforetto.common.http.serving.uvicorn_internals import BoundedHttp, BoundedWebSocket

_KEY = "traforetto.connection"
_HEAD_READ_BYTES = 8 * limits.KIB
# A read may be all tiny frames, so its size grows with the message.
_SOCKET_READ_BYTES = (4 * limits.KIB, 64 * limits.KIB)
_OWING_READ_BYTES = 256
_UNPACED_BYTES = 64 * limits.KIB
_JOINED_BODY_BYTES = 32 * limits.KIB
_EMPTY_PONG = b"\x8a\x00"  # RFC 6455 allows one unasked, and it needs no reply
_NO_PROTOCOL = asyncio.Protocol()
_BUFFER = memoryview(bytearray(256 * limits.KIB))  # shared, since each read is copied out at once


def connection_of(scope: Scope) -> "Connection":
    connection: Connection = scope["state"][_KEY]
    return connection


def tracking(app: ASGIApp) -> ASGIApp:
    """Wrap an app, to tell each connection what its request costs and when it is over."""

    async def tracked(scope: Scope, receive: Receive, send: Send) -> None:
        connection = connection_of(scope)
        connection.request = scope
        if scope["type"] == "websocket":
            receive = partial(connection.next_message, receive)
        try:
            await timed(cast(Coroutine[Any, Any, None], app(scope, receive, send)), connection.spent)
        except asyncio.CancelledError:
            # The service is stopping. uvicorn would send a 500, where a client tries a cut connection again.
            connection.cut()
        finally:
            if connection.request is scope:  # or a pipelined one has begun
                connection.become_idle()

    return tracked


class Connection(asyncio.BufferedProtocol):
    """One client's socket. It is bounded by that client's budget during a request, and otherwise counts as idle."""

    def __init__(
        self, idle: IdleConnections, intake: AdmissionQueue, app_state: object, **uvicorn_args: Any
    ) -> None:
        self.request: Scope | None = None
        self._idle = idle
        self._intake = intake
        self._uvicorn_args = uvicorn_args
        self._inner = _NO_PROTOCOL  # until the first request, so that a burst of connections is cheap
        self._unread = b""
        self._budget: ClientBudget | None = None  # kept between requests, with what its client owes
        self._allowance: MessageAllowance | None = None  # there while a client is charged
        self._read_bytes = _HEAD_READ_BYTES
        self._received = 0
        self._uncharged_seconds = 0.0
        self._charging = self._between_requests = self._lost = self._inner_paused = self._has_turn = False
        self._waiting: asyncio.Task[None] | None = None
        self._wants_message = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    def charge_to(self, budget: ClientBudget, read_bytes: int, *, known: bool) -> None:
        """Charge the rest of the request to `budget`. A `known` caller's limits replace those of an idle connection."""
        self._budget, self._charging = budget, True
        if not known:
            return
        self._idle.remove(self._transport)
        self._allowance, self._received, self._between_requests = MessageAllowance(budget), 0, False
        self._read_bytes = read_bytes

    def spent(self, seconds: float) -> None:
        """Charge processor time. What is spent before the caller is known is charged afterwards."""
        self._uncharged_seconds += seconds
        if self._budget is not None and self._charging:
            self._budget.pacer.add(self._uncharged_seconds)
            self._uncharged_seconds = 0

    def become_idle(self) -> None:
        self._release()
        self._charging, self._uncharged_seconds = False, 0
        self._read_bytes, self._received = _HEAD_READ_BYTES, 0
        self.request, self._between_requests = None, True
        if not self._lost:
            self._idle.add(self._transport, unmetered.KEEP_ALIVE_SECONDS + 1)
            self._idle.weigh(self._transport, self._transport.get_write_buffer_size())

    async def drained(self) -> None:
        await self._writable.wait()

    async def next_message(self, receive: Receive) -> Message:
        """Receive a WebSocket message. Asking for one releases the memory reserved for the last."""
        if self._allowance is not None and self._waiting is None:
            self._allowance.release()
        self._wants_message.set()
        try:
            return await receive()
        finally:
            self._wants_message.clear()

    def ping(self) -> bool:
        """Probe a WebSocket that is not being read. Returns False once a ping has found its client gone."""
        if self._lost or self._transport.is_closing():
            return False
        if self._writable.is_set():  # or what waits to be sent does the same
            self._transport.write(_EMPTY_PONG)
        return True

    def abort(self) -> None:
        self._transport.abort()

    def cut(self) -> None:
        self._transport.abort()
        self._lost = True
        self._tell_lost(None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._idle.add(self._transport, limits.HEAD_SECONDS)

    def get_buffer(self, sizehint: int) -> memoryview:
        size = self._read_bytes
        if self._owes_turn():
            size = _OWING_READ_BYTES
        elif isinstance(self._inner, BoundedWebSocket):
            size = min(max(self._inner.unfinished_bytes, _SOCKET_READ_BYTES[0]), _SOCKET_READ_BYTES[1])
        return _BUFFER[:size]

    def buffer_updated(self, nbytes: int) -> None:
        self._received += nbytes
        self._has_turn, queued = False, bool(self._unread)
        self._unread += _BUFFER[:nbytes]
        if self._allowance is None:
            self._count_as_idle()
        if queued:
            self._update_reading()
        elif self._allowance is not None or self._intake.admits():
            self._pass_on()
        else:
            source = self._budget or (self._transport.get_extra_info("peername") or [""])[0]
            self._intake.wait(source, self._after_queueing)

    def eof_received(self) -> bool | None:
        self._pass_on()
        return self._inner.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost, self._unread = True, b""
        self._idle.remove(self._transport)
        # Ending a request costs as much as beginning one, and a client's hundreds can all go at once.
        if self.request is None or self._intake.admits():
            self._tell_lost(exc)
        else:
            self._intake.wait(self._budget, partial(self._tell_lost, exc))

    def _tell_lost(self, exc: Exception | None) -> None:
        self._writable.set()
        self._inner.connection_lost(exc)
        self._inner = _NO_PROTOCOL  # which breaks a cycle

    def pause_writing(self) -> None:
        self._writable.clear()
        self._inner.pause_writing()
        self._idle.weigh(self._transport, self._transport.get_write_buffer_size())

    def resume_writing(self) -> None:
        self._writable.set()
        self._inner.resume_writing()

    def hand_to(self, protocol: asyncio.Protocol) -> None:
        self._inner = protocol

    def pause_for_inner(self, paused: bool) -> None:
        self._inner_paused = paused
        self._update_reading()

    def _after_queueing(self) -> None:
        self._pass_on()
        self._update_reading()

    def _pass_on(self) -> None:
        watch, data, self._unread = Stopwatch(), self._unread, b""
        if not data or self._transport.is_closing():
            return
        if self._inner is _NO_PROTOCOL:
            self._inner = BoundedHttp(app_state={_KEY: self}, **self._uvicorn_args)
            self._inner.connection_made(cast(asyncio.Transport, _InnerTransport(self._transport, self)))
        self._inner.data_received(data)
        self.spent(watch.seconds())
        budget, allowance = self._budget, self._allowance
        if not budget or not allowance or self._waiting is not None:
            return
        if self._owes_turn() or self._needs_allowance(allowance):
            self._waiting = asyncio.create_task(self._wait(budget, allowance))
            self._update_reading()

    def _count_as_idle(self) -> None:
        if self._between_requests:
            self._between_requests = False
            self._idle.add(self._transport, limits.HEAD_SECONDS)
        if self._received > unmetered.MIN_WEIGHT:
            # More than a head is the body of a refused request, which is thrown away.
            held = min(self._received, 2 * limits.REQUEST_HEAD_BYTES) + self._unfinished_bytes()
            self._idle.weigh(self._transport, held)

    def _owes_turn(self) -> bool:
        if self._received <= _UNPACED_BYTES or self._has_turn or self._allowance is None:
            return False
        return self._budget is not None and self._budget.pacer.owing

    def _unfinished_bytes(self) -> int:
        return self._inner.unfinished_bytes if isinstance(self._inner, BoundedWebSocket) else 0

    def _needs_allowance(self, allowance: MessageAllowance) -> bool:
        size = self._unfinished_bytes()
        return size > SMALL_MESSAGE_BYTES and not (self._wants_message.is_set() and allowance.covers(size))

    async def _wait(self, budget: ClientBudget, allowance: MessageAllowance) -> None:
        while self._needs_allowance(allowance):
            if not self._wants_message.is_set():
                await self._wants_message.wait()
                allowance.release()
            await allowance.grow(self._unfinished_bytes())
        await budget.pacer.stream_turn(0)
        self._waiting, self._has_turn = None, True
        self._update_reading()

    def _release(self) -> None:
        if self._waiting is not None:
            self._waiting.cancel()
            self._waiting = None
            self._update_reading()
        if self._allowance is not None:
            self._allowance.release()
            self._allowance = None

    def _update_reading(self) -> None:
        if self._lost or self._transport.is_closing():
            return
        if self._inner_paused or self._unread or self._waiting is not None:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()


class _InnerTransport:
    """The socket as uvicorn sees it."""

    def __init__(self, transport: asyncio.Transport, connection: Connection) -> None:
        self._transport = transport
        self._head = b""
        self.is_closing = transport.is_closing
        self.set_protocol = connection.hand_to
        self.pause_reading = partial(connection.pause_for_inner, True)
        self.resume_reading = partial(connection.pause_for_inner, False)

    def write(self, data: bytes) -> None:
        """Send data. A head waits one turn of the loop for a small body, since each write wakes the client."""
        if self._head:
            if len(data) <= _JOINED_BODY_BYTES:
                self._head, data = self._head + data, b""
            self._flush()
        elif data[:10] == b"HTTP/1.1 2":
            self._head, data = data, b""
            asyncio.get_running_loop().call_soon(self._flush)
        if data and not self._transport.is_closing():  # uvicorn may not have been told yet
            self._transport.write(data)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        head, self._head = self._head, b""
        if head and not self._transport.is_closing():
            self._transport.write(head)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
