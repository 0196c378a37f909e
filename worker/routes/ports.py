"""The routes into a guest's ports: the HTTP proxy, TCP tunnels and SSH, and how their callers are identified."""

import asyncio
import time
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocket

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import TunnelQuery
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Caller, grant_holder
from traforetto.common.auth.sealing import HANDOFF_SECONDS, split_last_parameter
from traforetto.common.auth.tokens import verify_token
from traforetto.common.http.gate import Call
from traforetto.common.http.proxy.forward import forward
from traforetto.common.http.proxy.upstream import ProxyRequest, stall_timeout
from traforetto.common.http.requests import appended, read_query, refuse_query
from traforetto.common.http.responses import Headers
from traforetto.common.http.sockets import accepted_subprotocol, binary_messages, closing_with_reason
from traforetto.common.tasks import Tasks, first_to_end
from traforetto.worker.operations.gate import WorkerGate
from traforetto.worker.operations.guest import GuestOperations
from traforetto.worker.ports.address import Grant, Grants, PortAddress, take_token
from traforetto.worker.ports.headers import page_headers, port_request, preflight_headers, preview_request
from traforetto.worker.ports.ssh_server import serve_ssh
from traforetto.worker.routes.previews import VISIT_KEY
from traforetto.worker.sandboxes.previews import Previews
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.ssh.pipe import dial
from traforetto.worker.ssh.pool import SshPool


@dataclass(eq=False, repr=False)
class PortRoutes:
    _settings: WorkerSettings
    _worker_id: str
    _url: str
    _auth: Authenticator
    _gate: WorkerGate
    _operations: GuestOperations
    _previews: Previews
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._mount = urlsplit(self._url).path.encode()
        self._grants = Grants(self._auth.secrets)

    async def identify(self, connection: HTTPConnection) -> Caller | Response:
        """Find who calls a port, or respond at once to a preflight or to a URL that is not yet canonical."""
        if (visit := connection.scope.get(VISIT_KEY)) is not None:
            connection.state.proxied = preview_request(
                visit.target, visit.headers, visit.scheme, visit.preview.port, self._settings
            )
            return grant_holder(visit.owner, connection.path_params["sandbox_id"])
        query, token = take_token(self._own_query(connection))
        address = PortAddress.parse(self._mount, connection.scope["raw_path"], query)
        if isinstance(connection, Request):
            if connection.method == "OPTIONS" and "access-control-request-method" in connection.headers:
                return _empty(200, preflight_headers(connection))
            if token is not None or not address.path:
                location = self._canonical_location(connection, address, token)
                headers = [(b"location", location), (b"cache-control", b"no-store")]
                return _empty(307, headers + page_headers(connection))
        caller, sends_token = self._caller(connection, address, token)
        onward = address
        if sends_token and address.grant is None and appended(connection).handoff is not None:
            # With its Authorization dropped, the client could not follow the guest's redirect otherwise.
            grant = Grant(time.time() + HANDOFF_SECONDS, holder_sends_token=True)
            onward = self._granted(connection, address, grant)
        proxied = port_request(connection, address, self._settings, sends_token, onward.prefix)
        connection.state.proxied = proxied
        return caller

    async def proxy_port(self, connection: HTTPConnection, call: Call) -> ASGIApp:
        proxied: ProxyRequest = connection.state.proxied

        async def relay(scope: Scope, receive: Receive, send: Send) -> None:
            async with self._operations.awake(call) as sandbox:
                ssh = sandbox.guest.ssh
                await forward(scope, receive, send, proxied, partial(dial, ssh, proxied.port), ssh.budget)

        if (visit := connection.scope.get(VISIT_KEY)) is None:
            return relay

        async def relay_while_it_lasts(scope: Scope, receive: Receive, send: Send) -> None:
            relaying = call.budget.pacer.metered(relay, scope, receive, send)
            await first_to_end(relaying, self._previews.outlast(visit.preview))

        return relay_while_it_lasts

    async def open_tunnel(self, websocket: WebSocket, call: Call) -> None:
        port = read_query(websocket, TunnelQuery).port
        async with self._operations.awake(call) as sandbox:
            await _tunnel(websocket, sandbox.guest.ssh, port, self._settings.port_timeout_seconds)

    async def open_ssh(self, websocket: WebSocket, call: Call) -> None:
        refuse_query(websocket)
        async with self._operations.awake(call) as sandbox:
            await serve_ssh(websocket, sandbox, self._tasks)

    def _own_query(self, connection: HTTPConnection) -> bytes:
        """The query as the client wrote it. A guest's server may use names that our other routes reserve."""
        added = appended(connection)
        if added.handoff is not None:
            if self._auth.production:
                return added.query_under_handoff
            return b"&".join(filter(None, (added.query_under_handoff, b"handoff=" + added.handoff)))
        if "transfer-encoding" in connection.headers:
            return split_last_parameter(added.query_under_handoff, b"redirected")[0]
        return added.query_under_handoff

    def _caller(
        self, connection: HTTPConnection, address: PortAddress, token: str | None
    ) -> tuple[Caller, bool]:
        """The caller, and whether its client sends a token along by itself."""
        production, sandbox_id = self._auth.production, connection.path_params["sandbox_id"]
        if production and token is not None:
            return self._url_caller(token), False
        if production and address.grant is not None:
            grant = self._grants.open(address.grant, sandbox_id, address.port, time.time())
            owner = self._gate.record_for(None, sandbox_id).client_id
            return grant_holder(owner, sandbox_id), grant.holder_sends_token
        return self._auth.caller(connection), production

    def _url_caller(self, token: str) -> Caller:
        caller = self._auth.caller_with_token(token)
        if caller.only_sandbox is None:
            message = "only a sandbox's own token may be in a URL; POST /sandboxes/{id}/tokens makes one"
            raise ApiError("forbidden", message)
        return caller

    def _canonical_location(self, request: Request, address: PortAddress, token: str | None) -> bytes:
        """The same URL with its slash, and with a grant where it had a token."""
        auth, settings = self._auth, self._settings
        address = address._replace(path=address.path or b"/")
        if auth.production and token is not None:
            self._gate.record_for(self._url_caller(token), request.path_params["sandbox_id"])
            claims = verify_token(token, auth.secrets, settings.jwt_issuer, settings.jwt_audience)
            address = self._granted(request, address, Grant(claims.expires_at, holder_sends_token=False))
        elif auth.production and appended(request).handoff is not None:
            # The client has dropped its Authorization, so the unspent token is handed on once more.
            authorization = f"Bearer {auth.unspent_token(request)}".encode("latin-1")
            path = address.prefix.removeprefix(self._mount) + address.path
            query = auth.handoff.append(
                authorization, self._worker_id, request.method, path, address.query, time.time()
            )
            address = address._replace(query=query)
        return address.prefix + address.target

    def _granted(self, connection: HTTPConnection, address: PortAddress, grant: Grant) -> PortAddress:
        sandbox_id = connection.path_params["sandbox_id"]
        return address._replace(grant=self._grants.seal(grant, sandbox_id, address.port))


def _empty(status: int, headers: Headers) -> Response:
    response = Response(status_code=status)
    response.raw_headers += headers
    return response


async def _tunnel(websocket: WebSocket, ssh: SshPool, port: int, timeout_seconds: float) -> None:
    """Carry one TCP connection to a guest's port. An empty message ends its sender's direction."""
    client_ended = asyncio.Event()

    async def to_guest() -> None:
        async for data in binary_messages(websocket):
            if data:
                async with stall_timeout(port, timeout_seconds):
                    await pipe.write(data)
            else:
                pipe.end_output()
                client_ended.set()
            del data  # it may be large, and the next may be long in coming

    async def from_guest() -> None:
        while True:
            data = await pipe.read()
            async with stall_timeout(port, timeout_seconds):
                await websocket.send_bytes(data)
            if not data:
                return await first_to_end(client_ended.wait(), pipe.until_closed())

    pipe = await dial(ssh, port)
    try:
        await websocket.accept(accepted_subprotocol(websocket))
        async with closing_with_reason(websocket):
            await first_to_end(from_guest(), to_guest())
            async with stall_timeout(port, timeout_seconds):
                await pipe.finish()
    finally:
        pipe.abort()
