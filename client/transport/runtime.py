"""The two ways to wait.

The client is written once, as coroutines that wait only through a `Runtime`. On the blocking runtime they
never suspend, so `finish` runs one to its end on the caller's own thread, with no event loop.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Coroutine, Generator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

from traforetto.client.transport.tls_and_proxy import proxy_for

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")
_AS_IT_IS = {"accept-encoding": "identity"}
_LONG_URL = 500
KEPT_CONNECTIONS = 64  # idle ones, for each service


class Delivery:
    """Whether a service may have acted on a call. If not, a caller that is interrupted has nothing to undo."""

    __slots__ = ("possible",)

    def __init__(self) -> None:
        self.possible = False


class Request(NamedTuple):
    method: str
    url: str
    headers: dict[str, str]
    content: bytes | AsyncGenerator[bytes, None] | None
    timeouts: dict[str, float]
    ca_file: str | None
    delivery: Delivery

    @property
    def service(self) -> tuple[str, str | None]:
        return "/".join(self.url.split("/", 3)[:3]), self.ca_file

    def trace(self, event: str, details: object) -> None:
        """Hears of httpx's steps, and notes the one at which the request begins to leave."""
        if event.endswith(".send_request_headers.started"):
            self.delivery.possible = True

    async def trace_async(self, event: str, details: object) -> None:
        self.trace(event, details)

    def for_httpx(self, content: Any, trace: Callable[[str, object], object]) -> "httpx.Request":
        import httpx

        url, origin = self.url, self.service[0]
        extensions: dict[str, Any] = {"timeout": self.timeouts, "trace": trace}
        # httpx checks a URL one character at a time, and a placement's is long. A proxy needs it whole.
        if len(url) > _LONG_URL and url.isascii() and proxy_for(origin) is None:
            url, extensions["target"] = origin, url.removeprefix(origin).encode()
        headers = self.headers | _AS_IT_IS
        return httpx.Request(self.method, url, headers=headers, content=content, extensions=extensions)


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]  # by lower-case names
    chunks: AsyncIterator[bytes]  # as they came: no request accepts an encoding


class Socket(NamedTuple):
    send: Callable[[str], Awaitable[None]]
    receive: Callable[[float], Awaitable[str | bytes]]
    is_open: Callable[[], bool]


class Runtime(Protocol):
    """Each keeps a stack of one-connection transports: httpx's pool walks all it holds for every request."""

    def exchange(self, request: Request) -> AbstractAsyncContextManager[Response]: ...

    def socket(self, options: dict[str, Any]) -> AbstractAsyncContextManager[Socket]: ...

    async def sleep(self, seconds: float) -> None: ...

    async def offload(self, work: Callable[[], T]) -> T:
        """For work on the local disk."""

    async def resolve(self, token: Awaitable[str]) -> str: ...

    async def shielded(self, work: Coroutine[Any, Any, None]) -> None:
        """For clearing up, which goes on even if the caller is cancelled."""

    def repeat(self, seconds: float, step: Callable[[], Coroutine[Any, Any, bool]]) -> Callable[[], object]:
        """Run `step` in the background until it gives False, or what this returns is called."""


def finish(work: Coroutine[Any, Any, T]) -> T:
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
