"""All uses of private parts of uvicorn and websockets, most of which bound what one connection can hold.

tests/common/test_serving.py checks their behaviour, and so fails if a new release of either moves one.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
import websockets.http11
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.protocols.utils import ClientDisconnected
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, head_too_large, invalid_request
from traforetto.common.http.responses import new_request_id

__all__ = ["BoundedHttp", "BoundedWebSocket", "ClientDisconnected", "ServerWithoutSignals"]

_MAX_PIPELINED = 32
_MAX_FRAGMENTS = 32768

# The library's limit on a line is 8 KiB, and an exec socket's command and env are in its URL.
websockets.http11.MAX_LINE_LENGTH = 2 * limits.REQUEST_HEAD_BYTES


class ServerWithoutSignals(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave signals to the command, which may run two servers."""
        yield


class BoundedHttp(HttpToolsProtocol):
    """uvicorn's HTTP protocol, with bounds on headers and pipelined requests, and errors in JSON."""

    _head_bytes = 0  # since the last head or piece of a body, so a body's trailers count too

    def data_received(self, data: bytes) -> None:
        self._head_bytes += len(data)
        super().data_received(data)
        if self._head_bytes > 2 * limits.REQUEST_HEAD_BYTES:
            self._refuse(head_too_large())
        elif len(self.pipeline) > _MAX_PIPELINED:
            self.transport.abort()

    def on_headers_complete(self) -> None:
        self._head_bytes = 0
        super().on_headers_complete()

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
    """uvicorn's WebSocket protocol, with bounds on a message's fragments and on unsent pongs."""

    @property
    def unfinished_bytes(self) -> int:
        """How much of the next message has arrived."""
        return len(self.conn.reader.buffer) + sum(map(len, self.frames))

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if len(self.frames) > _MAX_FRAGMENTS:
            self.transport.abort()

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:
            self.conn.data_to_send()  # pongs to a peer that does not read would pile up
