"""The proxy's HTTP/1.1 connection to a server in a guest, whose response may be anything, or may stall."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import quote_from_bytes

import h11

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.limits import KIB
from traforetto.common.http.responses import Headers

_HEAD_BYTES = 64 * KIB
_MAX_INTERIM_RESPONSES = 16
_READ_BYTES = 256 * KIB
_VISIBLE = bytes(range(0x21, 0x7F))


class ByteStream(Protocol):
    """A connection to a guest's port. `read` is empty at the end, and `write` False once the guest has closed."""

    async def read(self, max_bytes: int, /) -> bytes: ...
    async def write(self, data: bytes, /) -> bool: ...
    async def finish(self) -> None: ...
    def abort(self) -> None: ...


Dial = Callable[[], Awaitable[ByteStream]]


@asynccontextmanager
async def stall_timeout(port: int, seconds: float) -> AsyncIterator[Callable[[], None]]:
    """Raise `port_timeout` after `seconds` without progress. Yields the function that reports progress."""

    def progressed() -> None:
        if not deadline.expired():
            deadline.reschedule(asyncio.get_running_loop().time() + seconds)

    try:
        async with asyncio.timeout(seconds) as deadline:
            yield progressed
    except TimeoutError:
        message = f"traffic with port {port} stalled for {seconds:g} s; check the server in the guest"
        raise ApiError("port_timeout", message, port=port) from None


@dataclass(frozen=True)
class ProxyRequest:
    """What to ask of a guest's port, and how to rewrite the response's headers after `headers_for_client`."""

    port: int
    target: bytes
    headers: Headers
    rewrite_response: Callable[[Headers], Headers]
    timeout_seconds: float


def url_safe(text: bytes) -> bytes:
    return quote_from_bytes(text, _VISIBLE).encode()


def bad_response(port: int, fault: str) -> ApiError:
    message = f"the server on port {port} {fault}; for anything but plain HTTP use traforetto forward"
    return ApiError("bad_port_answer", message, port=port)


class Upstream:
    def __init__(self, stream: ByteStream, port: int) -> None:
        self.stream = stream
        self._port = port
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=_HEAD_BYTES)

    async def send(self, event: h11.Event) -> bool:
        """Send part of the request. Returns False if the server has stopped reading."""
        return await self.stream.write(self._http.send(event) or b"")

    async def head(self) -> h11.Response | h11.InformationalResponse:
        """Read the final response head, or the one that switches protocols."""
        for _ in range(_MAX_INTERIM_RESPONSES):
            head = await self._next_event()
            if not isinstance(head, h11.Response | h11.InformationalResponse) or head.status_code > 599:
                break
            if sum(len(name) + len(value) + 4 for name, value in head.headers) > _HEAD_BYTES:
                raise self._oversized()
            if head.status_code == 101 or head.status_code >= 200:
                return head
        raise bad_response(self._port, "did not answer in HTTP")

    async def body(self) -> bytes | None:
        """Read the next piece of the body, or None at its end."""
        event = await self._next_event()
        return bytes(event.data) if isinstance(event, h11.Data) else None

    @property
    def unread(self) -> bytes:
        """What came after the head that switched protocols."""
        return self._http.trailing_data[0]

    async def _next_event(self) -> object:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self.stream.read(_READ_BYTES))
        except h11.RemoteProtocolError as error:
            if error.error_status_hint == 431:
                raise self._oversized() from None
            raise bad_response(self._port, "broke off, or did not answer in HTTP") from None
        return event

    def _oversized(self) -> ApiError:
        return bad_response(self._port, f"sent over {_HEAD_BYTES:,} bytes of headers")


@asynccontextmanager
async def requesting(
    dial: Dial, proxied: ProxyRequest, method: str, more: Headers
) -> AsyncIterator[Upstream]:
    """Connect and send the request's head, with `more` headers for this hop."""
    try:
        head = h11.Request(method=method, target=url_safe(proxied.target), headers=proxied.headers + more)
    except h11.LocalProtocolError:
        raise invalid_request("the request has a header that is not valid HTTP/1.1") from None
    guest = Upstream(await dial(), proxied.port)
    try:
        await guest.send(head)
        yield guest
    finally:
        guest.stream.abort()
