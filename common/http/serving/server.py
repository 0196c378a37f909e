"""Runs an ASGI app on uvicorn, and makes the listeners and HTTP clients that the services use."""

import asyncio
import gc
import math
import resource
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import httpx
import uvicorn
from starlette.types import ASGIApp

from traforetto.common.api import limits
from traforetto.common.api.errors import StartupError
from traforetto.common.http.serving import uvicorn_internals
from traforetto.common.http.serving.connection import Connection, tracking
from traforetto.common.http.serving.unmetered import KEEP_ALIVE_SECONDS, AdmissionQueue, IdleConnections
from traforetto.common.settings import ServiceSettings
from traforetto.common.supervisor import supervise

_MAX_OPEN_FILES = 65536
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


def fleet_trust(settings: ServiceSettings) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=settings.tls_ca_file)
    except OSError as error:
        raise StartupError(f"cannot load tls_ca_file {settings.tls_ca_file}: {error}") from None


def fleet_client(settings: ServiceSettings, timeout_seconds: float) -> httpx.AsyncClient:
    """An HTTP client for calls between the services, which never go through the environment's proxy."""
    trust = fleet_trust(settings)
    # With a limit here, one client's lists could keep all others waiting. Callers have limits of their own.
    pool = httpx.Limits(max_connections=None, max_keepalive_connections=20)
    return httpx.AsyncClient(verify=trust, timeout=timeout_seconds, trust_env=False, limits=pool)


@asynccontextmanager
async def serving(app: ASGIApp, listener: socket.socket, settings: ServiceSettings) -> AsyncIterator[None]:
    idle = IdleConnections()
    protocol: Any = partial(Connection, idle, AdmissionQueue())
    config = uvicorn.Config(
        tracking(app),
        http=protocol,
        ws=uvicorn_internals.BoundedWebSocket,
        ws_max_size=limits.WEBSOCKET_FRAME_BYTES,
        ws_ping_interval=settings.websocket_ping_seconds,
        # A slow reader's pong is late, and it must lose nothing. TCP notices a peer that is gone.
        ws_ping_timeout=None,
        ws_per_message_deflate=False,
        interface="asgi3",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_SHUTDOWN_GRACE_SECONDS,
        ssl_certfile=settings.tls_cert_file,
        ssl_keyfile=settings.tls_key_file,
    )
    try:
        config.load()
    except OSError as error:
        raise StartupError(f"cannot load tls_cert_file and tls_key_file: {error}") from None
    gc.freeze()  # or each full collection would stall the loop to walk every loaded module
    gc.set_threshold(5000, 10, 5)  # by default, each request would set off a collection
    server = uvicorn_internals.ServerWithoutSignals(config)
    running = asyncio.create_task(server.serve([listener]))
    sweeping = asyncio.create_task(supervise("idle_connections", idle.keep_sweeping))
    try:
        yield
    finally:
        server.should_exit = True
        sweeping.cancel()
        idle.sweep(math.inf)
        await running


def raise_open_file_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MAX_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
