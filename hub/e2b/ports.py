"""Carries HTTP and WebSockets to a sandbox's port, through a tunnel, so that the app has an origin of its own."""

import asyncio
import json
import re
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any

import h11
from starlette.requests import HTTPConnection, Request
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect
from websockets import ConnectionClosed, InvalidStatus, Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from traforetto import AsyncSandbox
from traforetto.common.api import limits
from traforetto.common.auth import callers
from traforetto.common.http.requests import body_chunks, client_left
from traforetto.common.http.serving.connection import connection_of
from traforetto.common.http.serving.server import fleet_trust
from traforetto.common.tasks import first_to_end
from traforetto.hub.e2b.errors import E2bError, not_running
from traforetto.hub.e2b.identity import sandbox_id_in
from traforetto.hub.e2b.web import E2bAuth
from traforetto.hub.keys import KeyHolder

Headers = list[tuple[bytes, bytes]]
_READ_BYTES = 64 * limits.KIB
_ANSWER_SECONDS = 3600
_TUNNELS = frozenset({callers.Scope.TUNNELS})
_HOP = rb"connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade"
_NOT_FOR_GUEST = re.compile(_HOP + rb"|host|expect|e2b-.*|x-access-token|sec-websocket-.*")
# These would reach past the guest's own origin, or command a proxy in front of the hub.
_NOT_FROM_GUEST = re.compile(
    _HOP + rb"|date|alt-svc|clear-site-data|strict-transport-security|x-accel-(?!buffering).*|x-sendfile"
)
_COOKIE_DOMAIN = re.compile(rb";\s*domain\s*=[^;]*", re.IGNORECASE)


class PortProxy:
    def __init__(self, door: E2bAuth) -> None:
        self._door = door
        self._trust = fleet_trust(door.hub.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        door, visit = self._door, HTTPConnection(scope)
        sandbox_id, port = sandbox_id_in(visit.state.sandbox), visit.state.port
        if sandbox_id is None or (facts := await door.sandboxes.facts_for_stranger(sandbox_id)) is None:
            raise not_running(in_guest=True)
        holder = KeyHolder("", facts.client_id, frozenset({callers.Scope.PORTS}))
        if not facts.is_public:
            try:
                holder = await door.tokens.holder(
                    "traffic", visit.headers.get("e2b-traffic-access-token"), sandbox_id
                )
            except E2bError as refusal:
                raise E2bError(403, refusal.message) from None
        await door.admit(visit, holder, callers.Scope.PORTS)
        box = await AsyncSandbox.connect(sandbox_id, client=door.hub.fleet.client_of(facts.client_id))
        await door.sandboxes.running(box, facts)
        mask = (facts.network or {}).get("maskRequestHost")
        host = mask.replace("${PORT}", str(port)) if mask else visit.headers.get("host", "localhost")
        target = scope["raw_path"] + (b"?" + visit.state.raw_query if visit.state.raw_query else b"")
        headers = _without(_NOT_FOR_GUEST, scope["headers"])
        async with self._tunnel(box, facts.client_id, port) as tunnel:
            if scope["type"] == "http":
                return await _exchange(Request(scope, receive), send, tunnel, host, target, headers)
            return await _converse(WebSocket(scope, receive, send), tunnel, host, target, headers)

    @asynccontextmanager
    async def _tunnel(self, box: AsyncSandbox, client_id: str, port: int) -> AsyncIterator[ClientConnection]:
        url, token = (
            f"ws{box.info.url[4:]}/tunnel?port={port}",
            self._door.hub.fleet.token(client_id, _TUNNELS, 60),
        )
        try:
            tunnel = await connect(
                url,
                ssl=self._trust if url.startswith("wss:") else None,
                additional_headers={"authorization": f"Bearer {token}"} if token else {},
                open_timeout=120,
                max_queue=2,
                **_PLAIN,
            )
        except InvalidStatus as refused:
            cause = {}
            with suppress(ValueError, LookupError):
                cause = json.loads(refused.response.body)["error"]
            closed = "The sandbox is running but port is not open"
            raise E2bError(
                502, closed if cause.get("code") == "port_unreachable" else cause.get("message", "")
            ) from None
        except (OSError, WebSocketException) as failure:
            raise E2bError(503, f"the sandbox's worker does not answer: {failure}") from None
        try:
            yield tunnel
        except (h11.ProtocolError, WebSocketException, OSError, ValueError) as failure:
            raise E2bError(502, f"port {port} gave no proper answer: {type(failure).__name__}") from None
        finally:
            tunnel.transport.abort()


_PLAIN: dict[str, Any] = {
    "proxy": None,
    "compression": None,
    "ping_interval": None,
    "close_timeout": 1,
    "max_size": limits.WEBSOCKET_FRAME_BYTES,
}


def _without(unwanted: re.Pattern[bytes], headers: Iterable[tuple[bytes, bytes]]) -> Headers:
    return [(name, value) for name, value in headers if not unwanted.fullmatch(name)]


async def _received(tunnel: ClientConnection) -> bytes:
    """Empty at the end."""
    with suppress(ConnectionClosed):
        return await tunnel.recv(decode=False)
    return b""


async def _exchange(
    request: Request, send: Send, tunnel: ClientConnection, host: str, target: bytes, headers: Headers
) -> None:
    http = h11.Connection(h11.CLIENT, limits.REQUEST_HEAD_BYTES)
    headers = [(b"host", host.encode("latin-1")), *headers, (b"connection", b"close")]
    headers += [(b"transfer-encoding", b"chunked")] * ("transfer-encoding" in request.headers)

    async def write(event: h11.Event) -> None:
        if data := http.send(event):
            await tunnel.send(data)

    async def ask() -> None:
        with suppress(ConnectionClosed):  # it may answer before it has read all
            async for chunk in body_chunks(request):
                await write(h11.Data(chunk))
            await write(h11.EndOfMessage())
        await client_left(request.receive)

    async def relay() -> None:
        while not isinstance(event := http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                async with asyncio.timeout(_ANSWER_SECONDS):
                    http.receive_data(await _received(tunnel))
            elif isinstance(event, h11.Response):
                passed = [
                    (name, _COOKIE_DOMAIN.sub(b"", value) if name == b"set-cookie" else value)
                    for name, value in _without(_NOT_FROM_GUEST, event.headers)
                    if name != b"content-length" or b"transfer-encoding" not in dict(event.headers)
                ]
                await send({"type": "http.response.start", "status": event.status_code, "headers": passed})
            elif isinstance(event, h11.Data):
                await send({"type": "http.response.body", "body": bytes(event.data), "more_body": True})
                await connection_of(request.scope).drained()
            elif not isinstance(event, h11.InformationalResponse):
                raise h11.RemoteProtocolError("no answer")
        await send({"type": "http.response.body"})

    await write(h11.Request(method=request.method, target=target, headers=headers))
    await first_to_end(relay(), ask())


class _Unredirected(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        return exc


async def _converse(
    visitor: WebSocket, tunnel: ClientConnection, host: str, target: bytes, headers: Headers
) -> None:
    """The library speaks only over a real socket, so one end of a pair stands for the guest."""
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_connection(sock=ours)

    async def into_tunnel() -> None:
        with suppress(ConnectionClosed):
            while data := await reader.read(_READ_BYTES):
                await tunnel.send(data)
        await asyncio.Future()

    async def out_of_tunnel() -> None:
        with suppress(OSError):
            while data := await _received(tunnel):
                writer.write(data)
                await writer.drain()
        writer.close()
        await asyncio.Future()

    async def talk() -> None:
        async with _Unredirected(
            f"ws://{host}{target.decode('latin-1')}",
            sock=theirs,
            additional_headers=[(name.decode(), value.decode("latin-1")) for name, value in headers],
            user_agent_header=None,
            subprotocols=[Subprotocol(name) for name in visitor.scope["subprotocols"]] or None,
            max_queue=1,
            **_PLAIN,
        ) as app:
            await visitor.accept(app.subprotocol)
            with suppress(WebSocketDisconnect, ConnectionClosed):
                await first_to_end(_to_app(visitor, app), _to_visitor(app, visitor))

    try:
        await first_to_end(talk(), into_tunnel(), out_of_tunnel())
    finally:
        writer.close()
        theirs.close()


async def _to_app(visitor: WebSocket, app: ClientConnection) -> None:
    while (message := await visitor.receive())["type"] == "websocket.receive":
        await app.send(message["text"] if message.get("text") is not None else message["bytes"])


async def _to_visitor(app: ClientConnection, visitor: WebSocket) -> None:
    with suppress(ConnectionClosed):
        async for message in app:
            await (visitor.send_text(message) if isinstance(message, str) else visitor.send_bytes(message))
            await connection_of(visitor.scope).drained()
    code = app.close_code or 1006
    await visitor.close({1005: 1000, 1006: 1011}.get(code, code), app.close_reason)
