"""What the client needs in order to wait, which it gets either from a blocking thread or from asyncio.

The client is written once, as coroutines that wait only through a `Runtime`. On the blocking runtime they
never suspend, so `finish` runs one to its end on the caller's own thread, with no event loop.
"""

from collections.abc import AsyncGenerator, Awaitable, Callable, Coroutine, Generator
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

if TYPE_CHECKING:
    from ssl import SSLContext

    from traforetto.client.transport.http1 import Connection

T = TypeVar("T")
IdleConnections = dict[tuple[str, str | None], list["Connection"]]  # by origin and CA file


class Stream(Protocol):
    """A TCP connection. Its methods raise `TimeoutError` after `seconds`, or another `OSError`."""

    async def start_tls(self, context: "SSLContext", host: str, seconds: float) -> None: ...

    async def send(self, data: bytes, seconds: float) -> None: ...

    async def receive(self, size_hint: int, seconds: float) -> bytes: ...

    def is_readable(self) -> bool: ...

    def close(self) -> None: ...


class WebSocket(NamedTuple):
    send: Callable[[str], Awaitable[None]]
    receive: Callable[[float], Awaitable[str | bytes]]
    is_open: Callable[[], bool]


class Runtime(Protocol):
    async def connect(self, host: str, port: int, seconds: float) -> Stream: ...

    async def idle_connections(self) -> IdleConnections: ...

    def websocket(self, options: dict[str, Any]) -> AbstractAsyncContextManager[WebSocket]: ...

    async def sleep(self, seconds: float) -> None: ...

    async def offload(self, work: Callable[[], T]) -> T:
        """Run work on the local disk without holding up an event loop."""

    async def resolve(self, token: Awaitable[str]) -> str: ...

    async def shielded(self, work: Coroutine[Any, Any, None]) -> None:
        """Run clean-up to its end, even if the caller is cancelled."""

    def repeat(self, seconds: float, step: Callable[[], Coroutine[Any, Any, bool]]) -> Callable[[], object]:
        """Run `step` in the background until it returns False, or the returned function is called."""


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine of the blocking runtime to its end."""
    try:
        work.send(None)
    except StopIteration as done:
        result: T = done.value
        return result
    work.close()
    raise RuntimeError("the blocking client waited on an event loop")


def iterate(items: AsyncGenerator[T, None]) -> Generator[T, None, None]:
    try:
        while True:
            yield finish(items.__anext__())
    except StopAsyncIteration:
        return
    finally:
        finish(items.aclose())
