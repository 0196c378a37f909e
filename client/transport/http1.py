"""The client's HTTP/1.1, over the byte streams of either runtime, with kept connections, proxies and TLS.

httpx is not used: it took a fifth of a warm start, and it is slow to import.
"""

import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping
from contextlib import aclosing, asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import httptools

from traforetto.client.transport.runtime import Runtime, Stream
from traforetto.client.transport.tls_and_proxy import CONNECT_SECONDS, Endpoint, proxy_for, tls_context

_MAX_IDLE_CONNECTIONS = 64  # for each service
_KEEP_ALIVE_SECONDS = 60  # the services close a connection that has been idle for 75 s
_HEAD_READ_BYTES = 32 * 1024  # a larger buffer would be mapped and unmapped for each request
_PIECE_BYTES = 256 * 1024
_MAX_HEAD_BYTES = 1 << 20
_HEAD = re.compile(r"[A-Z]+ [!-~]+ HTTP/1\.1\r\n(?:[\w-]+: [ -~]*\r\n)*", re.ASCII)


class TransportError(Exception):
    """A request got no complete response. If it is `unsent`, no service saw it."""

    def __init__(self, reason: str, *, unsent: bool = False, timed_out: bool = False) -> None:
        super().__init__(reason)
        self.unsent = unsent
        self.timed_out = timed_out


@dataclass(slots=True)
class Delivery:
    """Whether a service may have acted on a call. If not, a caller that is interrupted has nothing to undo."""

    possible: bool = False


class Request(NamedTuple):
    method: str
    url: str
    headers: dict[str, str]
    content: bytes | AsyncGenerator[bytes, None] | None
    silence_seconds: float
    ca_file: str | None
    delivery: Delivery


class Response(NamedTuple):
    status: int
    headers: Mapping[str, str]  # by lower-case names
    chunks: AsyncIterator[bytes]  # as they came: no request accepts an encoding


def origin_of(url: str) -> str:
    return "/".join(url.split("/", 3)[:3])


@asynccontextmanager
async def exchange(runtime: Runtime, request: Request) -> AsyncIterator[Response]:
    """Send a request and yield its response. The connection is kept if the whole body was read."""
    origin = origin_of(request.url)
    idle = (await runtime.idle_connections()).setdefault((origin, request.ca_file), [])
    try:
        connection = idle.pop()  # in one step, since threads share the list
    except IndexError:
        connection = Connection(runtime, origin, request.ca_file)
    try:
        yield await connection.send(request)
    except BaseException:
        connection.close()
        raise
    if connection.is_reusable() and len(idle) < _MAX_IDLE_CONNECTIONS:
        idle.append(connection)
    else:
        connection.close()


class Connection:
    """Carries one request at a time to one origin, and connects again when it has to."""

    def __init__(self, runtime: Runtime, origin: str, ca_file: str | None) -> None:
        self._runtime = runtime
        self._origin = origin
        self._ca_file = ca_file
        self._service = Endpoint.parse(origin, "a service")
        proxy = proxy_for(origin)
        self._proxy = Endpoint.parse(proxy, "the proxy") if proxy else None
        self._stream: Stream | None = None
        self._good_until = 0.0

    def is_reusable(self) -> bool:
        return self._good_until > time.monotonic()

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
            self._stream = None

    async def send(self, request: Request) -> Response:
        head, seconds = self._head_of(request), request.silence_seconds
        stream = self._stream
        # An idle connection has nothing to read but its end.
        if stream is None or not self.is_reusable() or stream.is_readable():
            self.close()
            with _as_transport_error(unsent=True):
                stream = await self._connect(min(CONNECT_SECONDS, seconds))
        self._good_until = 0
        request.delivery.possible = True
        sent_whole = await _write_request(stream, head, request)
        with _as_transport_error():
            parser = await _read_head(stream, seconds)
        parser.keeps_alive &= sent_whole
        return Response(parser.status, parser.headers, self._read_body(stream, parser, seconds))

    def _head_of(self, request: Request) -> bytes:
        headers = {"host": self._service.authority, "accept-encoding": "identity", **request.headers}
        if isinstance(request.content, bytes) or (request.content is None and request.method != "GET"):
            headers["content-length"] = str(len(request.content or b""))
        elif request.content is not None and "content-length" not in headers:
            headers["transfer-encoding"] = "chunked"
        if self._proxy and not self._service.secure:
            return _encode_head(request.method, request.url, headers | self._proxy.login_headers)
        return _encode_head(request.method, request.url.removeprefix(self._origin) or "/", headers)

    async def _connect(self, seconds: float) -> Stream:
        service, proxy = self._service, self._proxy
        trust = tls_context(self._ca_file) if service.secure else None
        first = proxy or service
        self._stream = stream = await self._runtime.connect(first.host, first.port, seconds)
        if proxy and proxy.secure:
            await stream.start_tls(tls_context(None), proxy.host, seconds)
        if proxy and trust:
            target = f"[{service.host}]" if ":" in service.host else service.host
            target += f":{service.port}"
            await stream.send(
                _encode_head("CONNECT", target, {"host": target} | proxy.login_headers), seconds
            )
            if (status := (await _read_head(stream, seconds)).status) >= 300:
                raise TransportError(f"the proxy refused the connection with {status}", unsent=True)
        if trust:
            await stream.start_tls(trust, service.host, seconds)
        return stream

    async def _read_body(self, stream: Stream, parser: "_Parser", seconds: float) -> AsyncIterator[bytes]:
        while parser.body or not parser.complete:
            if parser.body:
                parts, parser.body = parser.body, []
                yield b"".join(parts)
            else:
                with _as_transport_error():
                    parser.feed(await stream.receive(_PIECE_BYTES, seconds))
        if parser.keeps_alive:
            self._good_until = time.monotonic() + _KEEP_ALIVE_SECONDS


def _encode_head(method: str, target: str, headers: Mapping[str, str]) -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    head = f"{method} {target} HTTP/1.1\r\n{lines}"
    if not _HEAD.fullmatch(head) or head.count("\n") != len(headers) + 1:
        raise TransportError("the path or a header has a character that cannot be sent")
    return head.encode() + b"\r\n"


async def _write_request(stream: Stream, head: bytes, request: Request) -> bool:
    """Return False if the service hung up part way. It may have sent an error first, which is worth reading."""
    async with aclosing(_pieces_of(head, request)) as pieces:
        async for piece in pieces:
            try:
                await stream.send(piece, request.silence_seconds)
            except TimeoutError as error:
                raise TransportError("", timed_out=True) from error
            except OSError:
                return False
    return True


async def _pieces_of(head: bytes, request: Request) -> AsyncGenerator[bytes, None]:
    """Yield the request as it goes on the wire. A long body is split, since the timeout is for each piece."""
    body = request.content or b""
    if isinstance(body, bytes):
        yield head + body[:_PIECE_BYTES]
        for start in range(_PIECE_BYTES, len(body), _PIECE_BYTES):
            yield body[start : start + _PIECE_BYTES]
        return
    chunked = "content-length" not in request.headers
    async with aclosing(body):
        yield head
        async for chunk in body:
            if chunk:  # an empty one would end the body
                yield b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk
    if chunked:
        yield b"0\r\n\r\n"


async def _read_head(stream: Stream, seconds: float) -> "_Parser":
    parser, size = _Parser(), 0
    while not parser.status:
        if size > _MAX_HEAD_BYTES:
            raise TransportError("the response's head is too long")
        data = await stream.receive(_HEAD_READ_BYTES, seconds)
        size += len(data)
        parser.feed(data)
    return parser


@contextmanager
def _as_transport_error(*, unsent: bool = False) -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise TransportError("", unsent=unsent, timed_out=True) from error
    except (OSError, UnicodeError) as error:
        raise TransportError(str(error) or type(error).__name__, unsent=unsent) from error


class _Parser:
    """Collects one response. httptools calls the `on_` methods."""

    def __init__(self) -> None:
        self.headers: dict[str, str] = {}
        self.status = 0
        self.complete = self.keeps_alive = False
        self.body: list[bytes] = []
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)

    def feed(self, data: bytes) -> None:
        """Parse more bytes. Empty `data` means that the connection has ended."""
        assert self._parser is not None
        if data:
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                raise TransportError(f"the response is not HTTP: {error}") from None
        elif self.status and not self.headers.keys() & {"content-length", "transfer-encoding"}:
            self.complete = True
        else:
            raise TransportError("the connection closed before the response was complete")
        if self.complete:
            self._parser = None  # it refers to this, and the cycle would wait for the collector

    def on_message_begin(self) -> None:
        if self.complete:
            raise ValueError("there is more than one response")
        self.headers.clear()

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        if (status := self._parser.get_status_code()) >= 200:
            self.status, self.keeps_alive = status, self._parser.should_keep_alive()

    def on_body(self, data: bytes) -> None:
        self.body.append(data)

    def on_message_complete(self) -> None:
        self.complete = self.status > 0
