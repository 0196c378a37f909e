"""Waiting on the caller's thread. All threads share the connections."""

import atexit
import os
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, suppress
from typing import TYPE_CHECKING, Any, cast

from traforetto.client.transport.errors import from_httpx
from traforetto.client.transport.http1 import Origin, is_plain
from traforetto.client.transport.plain_http import PlainConnection
from traforetto.client.transport.runtime import (
    KEPT_CONNECTIONS,
    Request,
    Response,
    Socket,
    T,
    finish,
    iterate,
)
from traforetto.client.transport.tls_and_proxy import transport_options
from traforetto.errors import ConfigurationError

if TYPE_CHECKING:
    import httpx


class BlockingRuntime:
    def __init__(self) -> None:
        self._idle: dict[tuple[str, str | None], list[httpx.HTTPTransport]] = {}
        self._idle_plain: dict[tuple[str, str | None], list[PlainConnection]] = {}

    def exchange(self, request: Request) -> AbstractAsyncContextManager[Response]:
        if is_plain(request):
            idle = self._idle_plain.setdefault(request.service, [])
            try:
                return self._plainly(request, idle.pop(), idle)
            except IndexError:
                if origin := Origin.of(request):
                    return self._plainly(request, PlainConnection(origin), idle)
        return self._by_httpx(request)

    def __reduce__(self) -> str:
        return "BLOCKING"  # another process has its own, with its own connections

    @asynccontextmanager
    async def _plainly(
        self, request: Request, connection: PlainConnection, idle: list[PlainConnection]
    ) -> AsyncIterator[Response]:
        try:
            answer, chunks = connection.send(request)
            yield Response(answer.status, answer.headers, _Chunks(chunks))
        except BaseException:
            connection.close()
            raise
        idle.append(connection) if connection.reusable and len(
            idle
        ) < KEPT_CONNECTIONS else connection.close()

    @asynccontextmanager
    async def _by_httpx(self, request: Request) -> AsyncIterator[Response]:
        import httpx

        idle = self._idle.setdefault(request.service, [])
        try:
            transport = idle.pop()
        except IndexError:
            transport = httpx.HTTPTransport(**transport_options(request.url, request.ca_file))
        body = request.content
        content = body if body is None or isinstance(body, bytes) else iterate(body)
        try:
            outgoing = request.for_httpx(content, request.trace)
            with from_httpx(), closing(transport.handle_request(outgoing)) as response:
                yield Response(
                    response.status_code,
                    response.headers,
                    _Chunks(iter(cast(httpx.SyncByteStream, response.stream))),
                )
        except BaseException:
            transport.close()
            raise
        if len(idle) < KEPT_CONNECTIONS:
            idle.append(transport)
        else:
            transport.close()

    @asynccontextmanager
    async def socket(self, options: dict[str, Any]) -> AsyncIterator[Socket]:
        from websockets.sync.client import connect

        with connect(**options) as connection:

            async def send(text: str) -> None:
                connection.send(text)

            async def receive(seconds: float) -> str | bytes:
                message: str | bytes = connection.recv(seconds)
                return message

            yield Socket(send, receive, lambda: connection.state.name == "OPEN")

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def offload(self, work: Callable[[], T]) -> T:
        return work()

    async def resolve(self, token: Awaitable[str]) -> str:
        if isinstance(token, Coroutine):
            token.close()
        raise ConfigurationError("an async token function needs AsyncSandbox; give Sandbox a plain function")

    async def shielded(self, work: Coroutine[Any, Any, None]) -> None:
        await work

    def repeat(self, seconds: float, step: Callable[[], Coroutine[Any, Any, bool]]) -> Callable[[], object]:
        stopped = threading.Event()

        def run() -> None:
            while not stopped.wait(seconds) and finish(step()):
                pass

        threading.Thread(target=run, name="traforetto-lease", daemon=True).start()
        return stopped.set

    def close_idle(self) -> None:
        stacks: list[list[Any]] = [*self._idle.values(), *self._idle_plain.values()]
        self._idle, self._idle_plain = {}, {}
        for idle in stacks:
            with suppress(IndexError):
                while True:
                    idle.pop().close()


class _Chunks:
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks

    def __aiter__(self) -> "_Chunks":
        return self

    async def __anext__(self) -> bytes:
        for chunk in self._chunks:
            return chunk
        raise StopAsyncIteration


BLOCKING = BlockingRuntime()
atexit.register(BLOCKING.close_idle)
if hasattr(os, "register_at_fork"):
    # A child that spoke on its parent's connections would read its parent's answers.
    os.register_at_fork(after_in_child=BLOCKING.close_idle)
