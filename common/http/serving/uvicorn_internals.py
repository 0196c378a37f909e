"""All that rests on private parts of uvicorn and websockets. pyproject.toml holds both to tested versions."""

import asyncio
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any
from urllib.parse import unquote

import httptools
import uvicorn
import websockets.http11
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.utils import ClientDisconnected
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, head_too_large, invalid_request
from traforetto.common.http.responses import new_request_id

__all__ = ["BoundedHttp", "BoundedWebSocket", "ClientDisconnected", "ServerWithoutSignals"]

# From a request's scope, a Location to answer it with, or None to leave it to the app.
Redirect = Callable[[Any], bytes | None]

_MAX_PIPELINED = 32
_MAX_FRAGMENTS = 32768
# Stands for the cycle of a request that had none, so that uvicorn throws its body away.
_ANSWERED: Any = SimpleNamespace(response_started=True, response_complete=True, message_event=asyncio.Event())


def allow_long_socket_urls() -> None:
    """A socket's command and env are in its URL. The library's own limit on a line is 8 KiB."""
    websockets.http11.MAX_LINE_LENGTH = 2 * limits.REQUEST_HEAD_BYTES


class ServerWithoutSignals(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command owns the signals: it may run two servers."""
        yield


class BoundedHttp(HttpToolsProtocol):
    """Uvicorn's parser collects headers and pipelined requests without end, and refuses bad HTTP in plain text."""

    _head_bytes = 0  # since the last head or piece of a body, so a body's trailers count too

    def __init__(self, redirect: Redirect | None, **for_uvicorn: Any) -> None:
        super().__init__(**for_uvicorn)
        self.redirected = False  # by the last read, and without the app
        self._redirect = redirect
        self._may_redirect = False

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        self.redirected, self._may_redirect = False, True
        super().data_received(data)
        self._may_redirect = False
        if self._head_bytes > 2 * limits.REQUEST_HEAD_BYTES:
            self._refuse(head_too_large())
        elif len(self.pipeline) > _MAX_PIPELINED:
            self.transport.abort()

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        # One for each read, so that a pipeline keeps its bound.
        first, self._may_redirect = self._may_redirect, False
        if not (first and self._redirect and self._is_free() and self._answer_by(self._redirect)):
            super().on_headers_complete()

    def _is_free(self) -> bool:
        """Whether an answer can go out now, and leave the connection as it is."""
        parser, last = self.parser, self.cycle
        plain = (
            parser.get_http_version() == "1.1" and parser.should_keep_alive() and not parser.should_upgrade()
        )
        return plain and (last is None or last.response_complete) and not self.flow.write_paused

    def _answer_by(self, redirect: Redirect) -> bool:
        """A request's task, with all that comes with it, costs more than a redirect does."""
        url, scope = httptools.parse_url(self.url), self.scope
        scope["method"], scope["path"] = self.parser.get_method().decode(), unquote(url.path.decode("ascii"))
        scope["raw_path"], scope["query_string"] = url.path, url.query or b""
        if (location := redirect(scope)) is None:
            return False
        head = [b"HTTP/1.1 307 Temporary Redirect\r\ncontent-length: 0\r\nlocation: ", location]
        for name, value in self.server_state.default_headers:
            head += b"\r\n", name, b": ", value
        self.transport.write(b"".join(head) + b"\r\n\r\n")
        self.cycle, self.redirected = _ANSWERED, True
        return True

    def on_body(self, body: bytes) -> None:
        self._head_bytes = 0
        super().on_body(body)

    def send_400_response(self, msg: str) -> None:
        too_long = len(getattr(self, "url", b"")) >= limits.REQUEST_HEAD_BYTES
        self._refuse(head_too_large() if too_long else invalid_request("the request is not valid HTTP/1.1"))

    def _refuse(self, error: ApiError) -> None:
        body = json.dumps(error.envelope(new_request_id())).encode()
        head = (
            b"HTTP/1.1 %d Refused\r\ncontent-type: application/json\r\nconnection: close\r\n" % error.status
        )
        self.transport.write(head + b"content-length: %d\r\n\r\n" % len(body) + body)
        self.transport.close()


class BoundedWebSocket(WebSocketsSansIOProtocol):
    @property
    def unfinished_bytes(self) -> int:
        """Of the message that is arriving."""
        return len(self.conn.reader.buffer) + sum(map(len, self.frames))

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if len(self.frames) > _MAX_FRAGMENTS:
            self.transport.abort()

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:
            self.conn.data_to_send()  # answers to a peer that does not read would pile up
