"""Waiting on asyncio. Each event loop has connections of its own, which close when it shuts down."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import aclosing, asynccontextmanager
from typing import TYPE_CHECKING, Any, cast

from traforetto.client.transport.errors import from_httpx
from traforetto.client.transport.http1 import Origin, is_plain
from traforetto.client.transport.plain_asyncio import PlainStream
from traforetto.client.transport.runtime import KEPT_CONNECTIONS, Request, Response, Socket, T
from traforetto.client.transport.tls_and_proxy import transport_options

if TYPE_CHECKING:
    import httpx

_Idle = dict[tuple[str, str | None, bool], list["httpx.AsyncHTTPTransport | PlainStream"]]


class AsyncioRuntime:
    def __init__(self) -> None:
        self._loops: dict[asyncio.AbstractEventLoop, tuple[_Idle, AsyncGenerator[None, None]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def __reduce__(self) -> str:
        return "ASYNCIO"  # another process has its own, with its own connections

    @asynccontextmanager
    async def exchange(self, request: Request) -> AsyncIterator[Response]:
        idle = (await self._idle()).setdefault((*request.service, plain := is_plain(request)), [])
        line = idle.pop() if idle else None
        if line is None and plain and (origin := Origin.of(request)):
            line = PlainStream(origin)
        if line is None:
            import httpx

            line = httpx.AsyncHTTPTransport(**transport_options(request.url, request.ca_file))
        try:
            if isinstance(line, PlainStream):
                yield await line.send(request)
            else:
                with from_httpx():
                    response = await line.handle_async_request(
                        request.for_httpx(request.content, request.trace_async)
                    )
                    async with aclosing(response):
                        chunks = aiter(cast("httpx.AsyncByteStream", response.stream))
                        yield Response(response.status_code, response.headers, chunks)
        except BaseException:
            await line.aclose()
            raise
        if len(idle) < KEPT_CONNECTIONS and (not isinstance(line, PlainStream) or line.reusable):
            idle.append(line)
        else:
            await line.aclose()

    @asynccontextmanager
    async def socket(self, options: dict[str, Any]) -> AsyncIterator[Socket]:
        from websockets.asyncio.client import connect

        async with connect(**options) as connection:

            async def receive(seconds: float) -> str | bytes:
                async with asyncio.timeout(seconds):
                    return await connection.recv()

            yield Socket(connection.send, receive, lambda: connection.state.name == "OPEN")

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

    async def _idle(self) -> _Idle:
        loop = asyncio.get_running_loop()
        if loop not in self._loops:
            for other in list(self._loops):
                if other.is_closed():
                    self._loops.pop(other, None)
            idle: _Idle = {}
            self._loops[loop] = idle, _closing(idle)
            await anext(self._loops[loop][1])
        return self._loops[loop][0]


async def _closing(idle: _Idle) -> AsyncGenerator[None, None]:
    """A loop has no hook for its end, but it does close the generators that were started on it."""
    try:
        yield
    finally:
        while idle:
            for transport in idle.popitem()[1]:
                await transport.aclose()


ASYNCIO = AsyncioRuntime()
