"""HTTP/1.1 for small requests, with no waiting in it. It takes a fraction of httpx's time, and of http.client's."""

import re
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import urlsplit

import httptools

from traforetto.client.transport.errors import TransportError
from traforetto.client.transport.runtime import Request
from traforetto.client.transport.tls_and_proxy import proxy_for, tls_context

if TYPE_CHECKING:
    import ssl

READ_BYTES = 256 * 1024
_SMALL_BODY_BYTES = 16 * 1024  # it fits the socket's buffer, so an early refusal cannot cut it off
_HEAD_BYTES = 1 << 20
_HEAD = re.compile(r"[A-Z]+ /[!-~]* HTTP/1\.1\r\n(?:[\w-]+: [ -~]*\r\n)*", re.ASCII)


def is_plain(request: Request) -> bool:
    body = request.content
    small = body is None or (isinstance(body, bytes) and len(body) <= _SMALL_BODY_BYTES)
    return small and request.url.isascii() and "@" not in request.service[0]


class Origin(NamedTuple):
    url: str
    host: str
    port: int
    trust: "ssl.SSLContext | None"

    @classmethod
    def of(cls, request: Request) -> "Origin | None":
        """None for a service behind a proxy, or with an address that httpx should judge."""
        with suppress(ValueError):
            parts = urlsplit(url := request.service[0])
            if parts.hostname and url.startswith(("http://", "https://")) and not proxy_for(url):
                secure = parts.scheme == "https"
                port = parts.port or (443 if secure else 80)
                return cls(url, parts.hostname, port, tls_context(request.ca_file) if secure else None)
        return None

    def encode(self, request: Request) -> bytes:
        body = request.content or b""
        assert isinstance(body, bytes)
        headers = {"host": self.url.partition("://")[2], "accept-encoding": "identity", **request.headers}
        if body or request.method in ("POST", "PUT", "PATCH"):
            headers["content-length"] = str(len(body))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"{request.method} {request.url.removeprefix(self.url) or '/'} HTTP/1.1\r\n{lines}"
        if not _HEAD.fullmatch(head) or lines.count("\n") != len(headers):
            raise TransportError("the path or a header has a character that cannot be sent")
        return head.encode() + b"\r\n" + body


class ResponseParser:
    def __init__(self) -> None:
        self.headers: dict[str, str] = {}
        self.status = 0
        self.whole = self.keeps_alive = False
        self.body: list[bytes] = []
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._bytes = 0

    def feed(self, data: bytes) -> None:
        """Empty at the connection's end."""
        assert self._parser is not None
        if data:
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                raise TransportError(f"the answer is not HTTP: {error}") from None
        elif self.status and not self.headers.keys() & {"content-length", "transfer-encoding"}:
            self.whole = True
        else:
            raise TransportError("the connection closed before the answer was whole")
        self._bytes += len(data)
        if not self.status and self._bytes > _HEAD_BYTES:
            raise TransportError("the answer's head is too long")
        if self.whole:
            self._parser = None  # it refers to this, and the cycle would wait for the collector

    def take_body(self) -> bytes:
        parts, self.body = self.body, []
        return b"".join(parts)

    def on_message_begin(self) -> None:
        if self.whole:
            raise ValueError("there is more than one answer")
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
        self.whole = self.status > 0
