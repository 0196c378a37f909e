"""Small requests by the standard library's client, which takes a fraction of httpx's time. It fails as httpx does."""

import http.client
import select
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx

from traforetto._network import KEEP_ALIVE_SECONDS, proxy_for, tls_context
from traforetto._runtime import Request

_SMALL_BODY_BYTES = 16 * 1024  # it fits the socket's buffer, so an early refusal cannot cut it off
READ_BYTES = 256 * 1024


def is_plain(request: Request) -> bool:
    body = request.content
    small = body is None or (isinstance(body, bytes) and len(body) <= _SMALL_BODY_BYTES)
    return small and request.url.isascii() and "@" not in request.service[0]


class PlainConnection:
    def __init__(self, origin: str, ca_file: str | None) -> None:
        scheme, _, address = origin.partition("://")
        self._origin = origin
        self._used_at = 0.0
        self._connection = (
            http.client.HTTPSConnection(address, context=tls_context(ca_file))
            if scheme == "https"
            else http.client.HTTPConnection(address)
        )

    @classmethod
    def to(cls, request: Request) -> "PlainConnection | None":
        """None for a service behind a proxy, or with an address that httpx should judge."""
        with suppress(http.client.InvalidURL):
            return None if proxy_for(request.url) else cls(*request.service)
        return None

    def send(self, request: Request) -> http.client.HTTPResponse:
        connection = self._connection
        if self._stale():
            connection.close()
        if connection.sock is None:
            with as_httpx(httpx.ConnectTimeout, httpx.ConnectError):
                connection.timeout = request.timeouts["connect"]
                connection.connect()
        with as_httpx(httpx.ReadTimeout, httpx.ReadError):
            connection.sock.settimeout(request.timeouts["read"])
            assert request.content is None or isinstance(request.content, bytes)
            target = request.url.removeprefix(self._origin)
            connection.request(request.method, target, request.content, request.headers)
            return connection.getresponse()

    def chunks(self, response: http.client.HTTPResponse) -> Iterator[bytes]:
        with as_httpx(httpx.ReadTimeout, httpx.ReadError):
            while chunk := response.read1(READ_BYTES):
                yield chunk
            if response.length:
                raise http.client.IncompleteRead(b"", response.length)
        response.close()
        self._used_at = time.monotonic()

    def close(self) -> None:
        self._connection.close()

    def _stale(self) -> bool:
        """An idle connection that has something to read has been closed by the other end."""
        if (sock := self._connection.sock) is None or time.monotonic() - self._used_at > KEEP_ALIVE_SECONDS:
            return True
        if not hasattr(select, "poll"):
            return bool(select.select([sock], [], [], 0)[0])
        poller = select.poll()
        poller.register(sock, select.POLLIN)
        return bool(poller.poll(0))


@contextmanager
def as_httpx(timeout: type[httpx.TransportError], broken: type[httpx.TransportError]) -> Iterator[None]:
    try:
        yield
    except TimeoutError as error:
        raise timeout("") from error
    except (OSError, UnicodeError, http.client.HTTPException) as error:
        raise broken(str(error) or type(error).__name__) from error
