"""The blocking sockets, locks and sleeps of `Sandbox`. All threads share the connections.

The SDK's logic is written once, as coroutines. The `async` methods here block and never yield, so the logic runs to
its end on the caller's thread, with no event loop.
"""

import atexit
import os
import select
import socket
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

from traforetto.client.transport.runtime import IdleConnections, Stream, T, WebSocket, finish
from traforetto.errors import ConfigurationError

if TYPE_CHECKING:
    from ssl import SSLContext


class _BlockingStream:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._channel: socket.socket | _NestedTls = sock

    async def start_tls(self, context: "SSLContext", host: str, seconds: float) -> None:
        import ssl

        self._set_timeout(seconds)
        if isinstance(self._socket, ssl.SSLSocket):
            self._channel = _NestedTls(self._socket, context, host)
        else:
            self._channel = self._socket = context.wrap_socket(self._socket, server_hostname=host)

    async def send(self, data: bytes, seconds: float) -> None:
        self._set_timeout(seconds)
        self._channel.sendall(data)

    async def receive(self, size_hint: int, seconds: float) -> bytes:
        self._set_timeout(seconds)
        return self._channel.recv(size_hint)

    def is_readable(self) -> bool:
        if not hasattr(select, "poll"):
            return bool(select.select([self._socket], [], [], 0)[0])
        poller = select.poll()  # `select` fails on descriptors above 1023
        poller.register(self._socket, select.POLLIN)
        return bool(poller.poll(0))

    def close(self) -> None:
        self._socket.close()

    def _set_timeout(self, seconds: float) -> None:
        if self._socket.gettimeout() != seconds:
            self._socket.settimeout(seconds)


class _NestedTls:
    """TLS to a service inside TLS to a proxy. `ssl` cannot wrap a socket twice."""

    def __init__(self, outer: socket.socket, context: "SSLContext", host: str) -> None:
        import ssl

        self._outer, self._incoming, self._outgoing = outer, ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        self._complete(self._tls.do_handshake)

    def sendall(self, data: bytes) -> None:
        self._complete(lambda: self._tls.write(data))
        self._outer.sendall(self._outgoing.read())

    def recv(self, size: int) -> bytes:
        return self._complete(lambda: self._tls.read(size))

    def _complete(self, step: Callable[[], T]) -> T:
        import ssl

        while True:
            with suppress(ssl.SSLWantReadError):
                return step()
            if self._outgoing.pending:
                self._outer.sendall(self._outgoing.read())
            if data := self._outer.recv(65536):
                self._incoming.write(data)
            else:
                self._incoming.write_eof()


class BlockingRuntime:
    def __init__(self) -> None:
        self._idle: IdleConnections = {}

    def __reduce__(self) -> str:
        return "BLOCKING"  # another process has its own, with its own connections

    async def connect(self, host: str, port: int, seconds: float) -> Stream:
        sock = socket.create_connection((host, port), seconds)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return _BlockingStream(sock)

    async def idle_connections(self) -> IdleConnections:
        return self._idle

    @asynccontextmanager
    async def websocket(self, options: dict[str, Any]) -> AsyncIterator[WebSocket]:
        from websockets.sync.client import connect

        with connect(**options) as connection:

            async def send(text: str) -> None:
                connection.send(text)

            async def receive(seconds: float) -> str | bytes:
                message: str | bytes = connection.recv(seconds)
                return message

            yield WebSocket(send, receive, lambda: connection.state.name == "OPEN")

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
        stacks, self._idle = list(self._idle.values()), {}
        for idle in stacks:
            with suppress(IndexError):
                while True:
                    idle.pop().close()


BLOCKING = BlockingRuntime()
atexit.register(BLOCKING.close_idle)
if hasattr(os, "register_at_fork"):
    # A child that spoke on its parent's connections would read its parent's responses.
    os.register_at_fork(after_in_child=BLOCKING.close_idle)
