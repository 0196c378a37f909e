"""The route into a guest's web servers, and the ways in which a caller may open it."""

import time
from urllib.parse import urlsplit

from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import HTTPConnection, Request
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket

from traforetto.common.errors import ApiError
from traforetto.common.requests import appended
from traforetto.common.responses import send_plain
from traforetto.common.sealing import HANDOFF_SECONDS, split_last_parameter
from traforetto.common.tokens import Caller, verify_token
from traforetto.worker.context import WorkerContext
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.ports.address import Address, take_token
from traforetto.worker.ports.grants import Grant, Grants
from traforetto.worker.ports.headers import Passage, page_headers, preflight_headers
from traforetto.worker.ports.http_proxy import proxy_http
from traforetto.worker.ports.socket_proxy import proxy_socket
from traforetto.worker.routes.access import SANDBOX, Access

_PORTS = f"{SANDBOX}/ports/{{port_and_path:anything}}"


class _Anything(PathConvertor):
    regex = "(?s:.*)"  # Starlette's own stops at an encoded newline


register_url_convertor("anything", _Anything())


class PortRoutes:
    def __init__(self, context: WorkerContext, access: Access) -> None:
        self._context = context
        self._access = access
        self._auth = access.auth
        self._grants = Grants(access.auth.secrets)
        self._mount = urlsplit(context.url).path.encode()

    def table(self) -> list[BaseRoute]:
        # Given an ASGI app, a Route takes every method.
        return [Route(_PORTS, self, name="ports"), WebSocketRoute(_PORTS, self, name="ports")]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection = Request(scope, receive) if scope["type"] == "http" else WebSocket(scope, receive, send)
        query, token = take_token(self._own_query(connection))
        address = Address.parse(self._mount, scope["raw_path"], query)
        if isinstance(connection, Request):
            if connection.method == "OPTIONS" and "access-control-request-method" in connection.headers:
                return await send_plain(scope, send, 200, preflight_headers(connection))
            if token is not None or not address.path:
                location = self._proper_location(connection, address, token)
                headers = [
                    (b"location", location),
                    (b"cache-control", b"no-store"),
                    *page_headers(connection),
                ]
                return await send_plain(scope, send, 307, headers)

        lifecycle, sends_token = self._admit(connection, address, token)
        passage = self._passage(connection, address, sends_token)
        async with lifecycle.use() as sandbox:
            if isinstance(connection, Request):
                return await proxy_http(connection, send, passage, sandbox.guest.link)
            return await proxy_socket(connection, passage, sandbox.guest.link)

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

    def _admit(
        self, connection: HTTPConnection, address: Address, token: str | None
    ) -> tuple[Lifecycle, bool]:
        """Also tells whether the client is one that sends a token along by itself."""
        production, sandbox_id = self._auth.production, connection.path_params["sandbox_id"]
        if production and token is not None:
            return self._access.lifecycle(connection, self._url_caller(token)), False
        if production and address.grant is not None:
            grant = self._grants.open(address.grant, sandbox_id, address.port, time.time())
            holder = Caller("grant", admin=True, only_sandbox=sandbox_id)
            return self._access.lifecycle(connection, holder), grant.holder_sends_token
        return self._access.lifecycle(connection), production

    def _url_caller(self, token: str) -> Caller:
        caller = self._auth.caller_with_token(token)
        if caller.only_sandbox is None:
            message = "only a sandbox's own token may be in a URL; POST /sandboxes/{id}/tokens makes one"
            raise ApiError(403, "forbidden", message)
        return caller

    def _proper_location(self, request: Request, address: Address, token: str | None) -> bytes:
        """The same URL with its slash, and with a grant where it had a token."""
        auth, settings = self._auth, self._context.settings
        address = address._replace(path=address.path or b"/")
        if auth.production and token is not None:
            self._access.record(request, self._url_caller(token))
            claims = verify_token(token, auth.secrets, settings.jwt_issuer, settings.jwt_audience)
            address = self._granted(request, address, Grant(claims.expires_at, holder_sends_token=False))
        elif auth.production and appended(request).handoff is not None:
            # The client has dropped its Authorization, so the unspent token is handed on once more.
            authorization = f"Bearer {auth.token_of(request)}".encode("latin-1")
            path = address.prefix.removeprefix(self._mount) + address.path
            query = auth.handoff.append(
                authorization, self._context.worker_id, request.method, path, address.query, time.time()
            )
            address = address._replace(query=query)
        return address.prefix + address.target

    def _passage(self, connection: HTTPConnection, address: Address, sends_token: bool) -> Passage:
        settings, onward = self._context.settings, address
        if sends_token and address.grant is None and appended(connection).handoff is not None:
            # With its Authorization dropped, the client could not follow the guest's redirect otherwise.
            grant = Grant(time.time() + HANDOFF_SECONDS, holder_sends_token=True)
            onward = self._granted(connection, address, grant)
        return Passage(
            connection,
            address,
            settings.port_timeout_seconds,
            settings.jwt_issuer,
            sends_token,
            onward.prefix,
        )

    def _granted(self, connection: HTTPConnection, address: Address, grant: Grant) -> Address:
        return address._replace(
            grant=self._grants.seal(grant, connection.path_params["sandbox_id"], address.port)
        )
