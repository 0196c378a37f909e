"""Small requests on asyncio's streams, in a fraction of httpx's time. They fail as httpx's do."""

import asyncio
import re
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from urllib.parse import urlsplit

import httptools
import httpx

from traforetto._network import KEEP_ALIVE_SECONDS, proxy_for, tls_context
from traforetto._plain_http import READ_BYTES, as_httpx
from traforetto._runtime import Reply, Request

_HEAD_BYTES = 1 << 20
_HEAD = re.compile(r"[A-Z]+ /[!-~]* HTTP/1\.1\r\n(?:[\w-]+: [ -~]*\r\n)*", re.ASCII)


class _Answer:
    """Hears from the parser."""

    def __init__(self) -> None:
        self.parser = httptools.HttpResponseParser(self)
        self.headers: dict[str, str] = {}
        self.body: list[bytes] = []
        self.status = 0
        self.whole = self.keeps_alive = False

    def on_message_begin(self) -> None:
        if self.whole:
            raise ValueError("there is more than one answer")
        self.headers.clear()

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.decode("latin-1").lower()] = value.decode("latin-1")

    def on_headers_complete(self) -> None:
        if (status := self.parser.get_status_code()) >= 200:
            self.status, self.keeps_alive = status, self.parser.should_keep_alive()

    def on_body(self, data: bytes) -> None:
        self.body.append(data)

    def on_message_complete(self) -> None:
        self.whole = self.status > 0


class PlainStream:
    def __init__(self, scheme: str, address: str, host: str, port: int, ca_file: str | None) -> None:
        self._origin = f"{scheme}://{address}"
        self._address = address
        self._where = host, port
        self._trust = tls_context(ca_file) if scheme == "https" else None
        self._ends: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._good_until = 0.0

    @classmethod
    def to(cls, request: Request) -> "PlainStream | None":
        """None for a service behind a proxy, or with an address that httpx should judge."""
        with suppress(ValueError):
            parts = urlsplit(origin := request.service[0])
            if parts.hostname and origin.startswith(("http://", "https://")) and not proxy_for(origin):
                port = parts.port or (443 if parts.scheme == "https" else 80)
                return cls(parts.scheme, parts.netloc, parts.hostname, port, request.ca_file)
        return None

    @property
    def reusable(self) -> bool:
        return self._good_until > time.monotonic()

    async def send(self, request: Request) -> Reply:
        body = request.content or b""
        assert isinstance(body, bytes)
        headers = {"host": self._address, "accept-encoding": "identity", **request.headers}
        if body or request.method in ("POST", "PUT", "PATCH"):
            headers["content-length"] = str(len(body))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"{request.method} {request.url.removeprefix(self._origin) or '/'} HTTP/1.1\r\n{lines}"
        if not _HEAD.fullmatch(head) or lines.count("\n") != len(headers):
            raise httpx.LocalProtocolError("the path or a header has a character that cannot be sent")
        reader, writer = await self._connected(request.timeouts["connect"])
        self._good_until, answer, size = 0, _Answer(), 0
        writer.write(head.encode() + b"\r\n" + body)
        while not answer.status:
            if (size := size + await _read(reader, answer, request.timeouts["read"])) > _HEAD_BYTES:
                raise httpx.ReadError("the answer's head is too long")
        return Reply(answer.status, answer.headers, self._chunks(reader, answer, request.timeouts["read"]))

    async def aclose(self) -> None:
        if self._ends is not None:
            self._ends[1].transport.abort()
            self._ends = None

    async def _connected(self, seconds: float) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        if self._ends is None or not self.reusable or self._ends[0].at_eof() or self._ends[1].is_closing():
            await self.aclose()
            with as_httpx(httpx.ConnectTimeout, httpx.ConnectError):
                async with asyncio.timeout(seconds):
                    self._ends = await asyncio.open_connection(
                        *self._where, ssl=self._trust, limit=READ_BYTES
                    )
        return self._ends

    async def _chunks(
        self, reader: asyncio.StreamReader, answer: _Answer, seconds: float
    ) -> AsyncIterator[bytes]:
        while answer.body or not answer.whole:
            if answer.body:
                parts, answer.body = answer.body, []
                yield b"".join(parts)
            else:
                await _read(reader, answer, seconds)
        if answer.keeps_alive:
            self._good_until = time.monotonic() + KEEP_ALIVE_SECONDS


async def _read(reader: asyncio.StreamReader, answer: _Answer, seconds: float) -> int:
    with as_httpx(httpx.ReadTimeout, httpx.ReadError):
        async with asyncio.timeout(seconds):
            data = await reader.read(READ_BYTES)
    if data:
        try:
            answer.parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise httpx.ReadError(f"the answer is not HTTP: {error}") from None
    elif answer.status and not answer.headers.keys() & {"content-length", "transfer-encoding"}:
        answer.whole = True
    else:
        raise httpx.ReadError("the connection closed before the answer was whole")
    return len(data)
