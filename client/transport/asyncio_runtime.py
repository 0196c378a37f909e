"""The runtime of `AsyncSandbox`. Each event loop has connections of its own, which close when it shuts down."""

import asyncio
import sys
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from ssl import SSLContext
from typing import Any, cast

from traforetto.client.transport.runtime import IdleConnections, Stream, T, WebSocket
from traforetto.errors import ConfigurationError

_MAX_UNREAD_CHUNKS = 4

if sys.version_info >= (3, 11):
    from asyncio import timeout
else:
    import async_timeout

    @asynccontextmanager
    async def timeout(seconds: float) -> AsyncIterator[None]:
        try:
            async with async_timeout.timeout(seconds):
                yield
        except asyncio.TimeoutError:  # before Python 3.11 it is not the built-in one
            raise TimeoutError from None


class _AsyncioStream(asyncio.Protocol):
    """A TCP connection. Unlike asyncio's own streams, it keeps what arrived before a reset."""

    _transport: asyncio.Transport

    def __init__(self) -> None:
        self._unread: deque[bytes] = deque()
        self._changed = asyncio.Event()
        self._writable = True
        self._ended = False
        self._error: Exception | None = None

    async def start_tls(self, context: SSLContext, host: str, seconds: float) -> None:
        if sys.version_info < (3, 11) and self._transport.get_extra_info("sslcontext"):
            raise ConfigurationError("with an https:// proxy, AsyncSandbox needs Python 3.11 or later")
        loop = asyncio.get_running_loop()
        async with timeout(seconds):
            secured = await loop.start_tls(self._transport, self, context, server_hostname=host)
        if secured is None:
            raise ConnectionResetError
        self._transport = secured

    async def send(self, data: bytes, seconds: float) -> None:
        if self._ended or self._transport.is_closing():
            raise BrokenPipeError
        self._transport.write(data)
        await asyncio.sleep(0)  # so that a long upload holds up neither other tasks nor an early response
        await self._wait_until(lambda: self._writable or self._ended, seconds)

    async def receive(self, size_hint: int, seconds: float) -> bytes:
        await self._wait_until(self.is_readable, seconds)
        if len(self._unread) == _MAX_UNREAD_CHUNKS and not self._ended:
            self._transport.resume_reading()
        if self._error and not self._unread:
            raise self._error
        return self._unread.popleft() if self._unread else b""

    def is_readable(self) -> bool:
        return bool(self._unread) or self._ended

    def close(self) -> None:
        self._transport.abort()

    async def _wait_until(self, condition: Callable[[], bool], seconds: float) -> None:
        while not condition():
            self._changed.clear()
            async with timeout(seconds):
                await self._changed.wait()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._unread.append(data)
        self._changed.set()
        if len(self._unread) == _MAX_UNREAD_CHUNKS:
            self._transport.pause_reading()

    def eof_received(self) -> None:
        self.connection_lost(None)  # asyncio would say so only once the rest of a request was sent

    def connection_lost(self, exc: Exception | None) -> None:
        self._ended, self._error = True, exc
        self._changed.set()

    def pause_writing(self) -> None:
        self._writable = False

    def resume_writing(self) -> None:
        self._writable = True
        self._changed.set()


class AsyncioRuntime:
    def __init__(self) -> None:
        self._loops: dict[asyncio.AbstractEventLoop, tuple[IdleConnections, AsyncGenerator[None, None]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def __reduce__(self) -> str:
        return "ASYNCIO"  # another process has its own, with its own connections

    async def connect(self, host: str, port: int, seconds: float) -> Stream:
        async with timeout(seconds):
            return (await asyncio.get_running_loop().create_connection(_AsyncioStream, host, port))[1]

    @asynccontextmanager
    async def websocket(self, options: dict[str, Any]) -> AsyncIterator[WebSocket]:
        from websockets.asyncio.client import connect

        async with connect(**options) as connection:

            async def receive(seconds: float) -> str | bytes:
                async with timeout(seconds):
                    return await connection.recv()

            yield WebSocket(connection.send, receive, lambda: connection.state.name == "OPEN")

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def offload(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)

    async def resolve(self, token: Awaitable[str]) -> str:
        return await token

    async def shielded(self, work: Coroutine[Any, Any, None]) -> None:
        await asyncio.shield(self._spawn(work))

    def repeat(self, seconds: float, step: Callable[[], Coroutine[Any, Any, bool]]) -> Callable[[], object]:
        async def run() -> None:
            await asyncio.sleep(seconds)
            while await step():
                await asyncio.sleep(seconds)

        return self._spawn(run()).cancel

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def idle_connections(self) -> IdleConnections:
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            for other in list(self._loops):
                if other.is_closed():
                    self._loops.pop(other, None)
            idle: IdleConnections = {}
            self._loops[loop] = idle, _closing(idle)
            await anext(self._loops[loop][1])
        return self._loops[loop][0]


async def _closing(idle: IdleConnections) -> AsyncGenerator[None, None]:
    """Close the connections when the loop ends. A loop has no hook for that, but it does close its generators."""
    try:
        yield
    finally:
        while idle:
            for connection in idle.popitem()[1]:
                connection.close()


ASYNCIO = AsyncioRuntime()
