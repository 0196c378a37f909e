"""Serving an ASGI app on uvicorn."""

import asyncio
import json
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import httpx
import uvicorn
import websockets.http11
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from traforetto.common import limits
from traforetto.common.edge import head_too_large
from traforetto.common.errors import ApiError, StartupError, invalid_request
from traforetto.common.responses import new_request_id
from traforetto.common.settings import ServiceSettings

_KEEP_ALIVE_SECONDS = 75
_SHUTDOWN_GRACE_SECONDS = 2


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = str(error.strerror).split(" (while")[0]
        raise StartupError(
            f"cannot listen on {host}:{port}: {reason}; choose another --host or --port"
        ) from None


def url_of(settings: ServiceSettings, host: str, port: int) -> str:
    scheme = "https" if settings.tls_cert_file else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def fleet_client(settings: ServiceSettings, timeout_seconds: float) -> httpx.AsyncClient:
    """For calls between the services, which never go through the environment's proxy."""
    try:
        trust = ssl.create_default_context(cafile=settings.tls_ca_file)
    except OSError as error:
        raise StartupError(f"cannot load tls_ca_file {settings.tls_ca_file}: {error}") from None
    return httpx.AsyncClient(verify=trust, timeout=timeout_seconds, trust_env=False)


@asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket, settings: ServiceSettings) -> AsyncIterator[None]:
    # A socket's command and env are in its URL. The library's own limit on a line is 8 KiB.
    websockets.http11.MAX_LINE_LENGTH = 2 * limits.REQUEST_HEAD_BYTES
    config = uvicorn.Config(
        app,
        http=_BoundedHttp,
        ws="websockets-sansio",
        ws_max_size=limits.WEBSOCKET_FRAME_BYTES,
        ws_ping_interval=settings.websocket_ping_seconds,
        # A slow reader answers late, and must lose nothing. TCP notices a peer that is gone.
        ws_ping_timeout=None,
        ws_per_message_deflate=False,
        interface="asgi3",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_SHUTDOWN_GRACE_SECONDS,
        ssl_certfile=settings.tls_cert_file,
        ssl_keyfile=settings.tls_key_file,
    )
    try:
        config.load()
    except OSError as error:
        raise StartupError(f"cannot load tls_cert_file and tls_key_file: {error}") from None
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command owns the signals: it may run two servers."""
        yield


class _BoundedHttp(HttpToolsProtocol):
    """Uvicorn's parser collects headers without end, and refuses bad HTTP in plain text."""

    _head_bytes = 0

    def data_received(self, data: bytes) -> None:
        earlier = self.scope
        super().data_received(data)
        # A scope is made as a head begins, and a cycle for it as the head ends.
        if earlier is not self.scope:
            self._head_bytes = 0
        elif self.cycle is None or self.cycle.scope is not earlier:
            self._head_bytes += len(data)
            if self._head_bytes > 2 * limits.REQUEST_HEAD_BYTES:
                self._refuse(head_too_large())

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
