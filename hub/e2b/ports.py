"""Serves E2B's `<port>-<sandbox>` hosts: the reverse proxy, over a tunnel through the sandbox's worker."""

import json
import re
from contextlib import suppress
from functools import partial

from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send
from websockets import ConnectionClosed, ConnectionClosedOK, InvalidStatus, WebSocketException
from websockets.asyncio.client import ClientConnection, connect

from traforetto import AsyncSandbox
from traforetto.common.api import limits
from traforetto.common.auth import callers
from traforetto.common.http.proxy.forward import forward
from traforetto.common.http.proxy.headers import headers_for_guest, without
from traforetto.common.http.proxy.upstream import ProxyRequest
from traforetto.common.http.serving.server import fleet_trust
from traforetto.hub.e2b.errors import E2bError, not_running
from traforetto.hub.e2b.identity import sandbox_id_in
from traforetto.hub.e2b.web import E2bAuth
from traforetto.hub.keys import KeyHolder

_WRITE_BYTES = 256 * limits.KIB
_STALL_SECONDS = 3600
_TUNNELS = frozenset({callers.Scope.TUNNELS})
_NOT_FOR_GUEST = re.compile(rb"e2b-.*|x-access-token")
_NOT_FOR_CLIENT = re.compile(rb"strict-transport-security")  # it can reach past the guest's own origin


class PortProxy:
    def __init__(self, auth: E2bAuth) -> None:
        self._auth = auth
        self._trust = fleet_trust(auth.hub.settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        auth, visit = self._auth, HTTPConnection(scope)
        sandbox_id, port = sandbox_id_in(visit.state.sandbox), visit.state.port
        if sandbox_id is None or (record := await auth.sandboxes.store.get(sandbox_id)) is None:
            raise not_running(in_guest=True)
        holder = KeyHolder("", record.client_id, frozenset({callers.Scope.PORTS}))
        if not record.is_public:
            token = visit.headers.get("e2b-traffic-access-token")
            try:
                holder = await auth.tokens.holder("traffic", token, sandbox_id)
            except E2bError as error:
                raise E2bError(403, error.message) from None
        await auth.admit(visit, holder, callers.Scope.PORTS)
        box = await AsyncSandbox.connect(sandbox_id, client=auth.hub.fleet.client_of(record.client_id))
        await auth.sandboxes.running(box, record)
        mask = (record.network or {}).get("maskRequestHost")
        host = mask.replace("${PORT}", str(port)).encode("latin-1") if mask else None
        target = scope["raw_path"] + (b"?" + visit.state.raw_query if visit.state.raw_query else b"")
        scheme = "https" if visit.headers.get("x-forwarded-proto") == "https" else scope["scheme"]
        headers = without(_NOT_FOR_GUEST, headers_for_guest(scope["headers"], host, scheme))
        proxied = ProxyRequest(port, target, headers, partial(without, _NOT_FOR_CLIENT), _STALL_SECONDS)
        dial = partial(self._dial, box, record.client_id, port)
        await forward(scope, receive, send, proxied, dial, visit.state.call.budget)

    async def _dial(self, box: AsyncSandbox, client_id: str, port: int) -> "_Tunnel":
        url = f"ws{box.info.url[4:]}/tunnel?port={port}"
        token = self._auth.hub.fleet.token(client_id, _TUNNELS, 60)
        try:
            socket = await connect(
                url,
                ssl=self._trust if url.startswith("wss:") else None,
                additional_headers={"authorization": f"Bearer {token}"} if token else {},
                proxy=None,
                compression=None,
                open_timeout=120,
                ping_interval=None,
                close_timeout=1,
                max_size=limits.WEBSOCKET_FRAME_BYTES,
                max_queue=2,
            )
        except InvalidStatus as refused:
            cause = {}
            with suppress(ValueError, LookupError):
                cause = json.loads(refused.response.body)["error"]
            if cause.get("code") == "port_unreachable":
                raise E2bError(502, "The sandbox is running but port is not open") from None
            raise E2bError(502, cause.get("message", "")) from None
        except (OSError, WebSocketException) as failure:
            raise E2bError(503, f"the sandbox's worker does not answer: {failure}") from None
        return _Tunnel(socket, port)


class _Tunnel:
    """A worker's /tunnel WebSocket as the proxy's `ByteStream`."""

    def __init__(self, socket: ClientConnection, port: int) -> None:
        self._socket = socket
        self._port = port
        self._unread = b""

    async def read(self, max_bytes: int) -> bytes:
        try:
            message = self._unread or await self._socket.recv(decode=False)
        except ConnectionClosedOK:
            return b""
        except ConnectionClosed:
            raise E2bError(502, f"the connection to port {self._port} broke off") from None
        self._unread = message[max_bytes:]
        return message[:max_bytes]

    async def write(self, data: bytes) -> bool:
        try:
            for start in range(0, len(data), _WRITE_BYTES):
                await self._socket.send(data[start : start + _WRITE_BYTES])
        except ConnectionClosed:
            return False
        return True

    async def finish(self) -> None:
        await self._socket.close()

    def abort(self) -> None:
        self._socket.transport.abort()
