"""The ASGI app for E2B's SDKs. It routes control calls, calls to a guest's agent, and traffic to a guest's ports."""

import asyncio
import re
from contextlib import AsyncExitStack, suppress
from functools import partial
from itertools import count

from starlette.datastructures import Headers, QueryParams
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from traforetto.common.api.errors import ApiError
from traforetto.common.auth import callers
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.http.edge import Edge, dispatch
from traforetto.hub.context import Hub
from traforetto.hub.e2b.catalog import TemplateCatalog
from traforetto.hub.e2b.code import CodeRoutes
from traforetto.hub.e2b.control import SandboxRoutes
from traforetto.hub.e2b.errors import E2bError, as_e2b_error, not_running, unsupported
from traforetto.hub.e2b.filesystem import FilesystemService
from traforetto.hub.e2b.identity import PORT_HOST
from traforetto.hub.e2b.ports import PortProxy
from traforetto.hub.e2b.processes import ProcessService
from traforetto.hub.e2b.rpc import rpc_error_response
from traforetto.hub.e2b.sandboxes import PAUSED
from traforetto.hub.e2b.templates import TemplateRoutes
from traforetto.hub.e2b.transfers import TransferRoutes
from traforetto.hub.e2b.volumes import E2bVolumeRoutes
from traforetto.hub.e2b.web import E2bAuth, respond

_AGENT_PORTS = (49983, 49999)  # where E2B has its own servers in each guest
_OWN_PATHS = re.compile(r"(/v[23])?/(sandboxes|templates|snapshots|volumes|volumecontent|secrets|files)(/|$)")
_RPC = ("/process.Process/", "/filesystem.Filesystem/")
_SWEEP_SECONDS = 0.5
_SWEEPS_PER_PRUNE = 120


class E2bGateway:
    def __init__(self, hub: Hub, others: ASGIApp) -> None:
        """`others` serves every request that is not E2B's, with its own routing and guards."""
        self._others = others
        auth, catalog = E2bAuth(hub), TemplateCatalog(hub)
        self._auth, self._archives = auth, catalog.archives
        guard = None if hub.production else OriginGuard(hub.settings.host, hub.settings.allowed_origins)
        routes = [
            *ProcessService(auth).routes,
            *SandboxRoutes(auth, catalog).routes,
            *TransferRoutes(auth).routes,
            *FilesystemService(auth).routes,
            *CodeRoutes(auth).routes,
            *TemplateRoutes(auth, catalog).routes,
            *E2bVolumeRoutes(auth).routes,
            Route("/health", self._health),
            Route("/secrets{rest:path}", _secrets, methods=["GET", "POST", "DELETE"]),
        ]
        self._app = _E2bEdge(partial(_with_exit_stack, partial(dispatch, routes)), hub.telemetry, guard)
        ports = partial(_with_exit_stack, PortProxy(auth))
        self._ports = _E2bEdge(ports, hub.telemetry, None, is_guest_page=lambda path: True)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path, named = scope["path"], _sandbox_named(Headers(scope=scope))
        is_preflight = scope.get("method") == "OPTIONS" and not path.startswith("/api/")
        if not (named or _OWN_PATHS.match(path) or path.startswith(_RPC) or is_preflight):
            return await self._others(scope, receive, send)
        sandbox, port = named or ("", 0)
        # A query holds signatures, so the layers that record URLs never get to see one.
        query, scope["query_string"] = scope["query_string"], b""
        scope["state"] |= {"sandbox": sandbox, "port": port, "raw_query": query, "query": QueryParams(query)}
        app = self._ports if port and port not in _AGENT_PORTS else self._app
        await app(scope, receive, send)

    async def run(self) -> None:
        """The background loop that applies sandboxes' timeouts and prunes old archives."""
        for number in count():
            await asyncio.sleep(_SWEEP_SECONDS)
            with suppress(ApiError):  # the database is away, which is logged there
                await self._auth.sandboxes.sweep()
                if number % _SWEEPS_PER_PRUNE == 0:
                    await self._archives.prune()

    async def _health(self, request: Request) -> Response:
        box = (await self._auth.by_token_alone(request, callers.Scope.READ)).box
        info = await box.refresh()
        if info.state == "error" or (info.state in PAUSED and not info.idle_timeout_seconds):
            raise not_running(True, info.error or "it is paused")
        return respond()


def _sandbox_named(headers: Headers) -> tuple[str, int] | None:
    if (found := PORT_HOST.match(headers.get("host", "").lower())) is not None:
        return found[2], int(found[1]) or 1
    port = headers.get("e2b-sandbox-port", "")
    if (sandbox := headers.get("e2b-sandbox-id")) is None:
        return None
    return sandbox, int(port) if re.fullmatch("[0-9]{1,5}", port) else _AGENT_PORTS[0]


async def _secrets(request: Request) -> Response:
    raise unsupported("secrets, as it does not look into TLS to put them in requests")


async def _with_exit_stack(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    async with AsyncExitStack() as scope["state"]["exit_stack"]:
        await app(scope, receive, send)


class _E2bEdge(Edge):
    def check_origin(self, scope: Scope, host: bytes, origin: bytes | None) -> None:
        # A name that holds a sandbox's id is not one that a stranger's page can know.
        if not PORT_HOST.match(host.decode("latin-1")):
            super().check_origin(scope, host, origin)

    def error_response(self, scope: Scope, failure: Exception) -> tuple[ASGIApp, None]:
        if isinstance(failure, ApiError) and failure.code in ("route_not_found", "method_not_allowed"):
            # The SDKs tell this from a missing template by its first words.
            failure = E2bError(failure.status, "validation error: Traforetto serves no such route of E2B's")
        error = as_e2b_error(failure, in_guest=bool(scope["state"]["sandbox"]) or scope["path"] == "/files")
        if scope["path"].startswith(_RPC):
            return rpc_error_response(error, Headers(scope=scope).get("content-type", "")), None
        no_retry = {"should-retry": "false"}  # the hub's own client has tried again already
        return respond({"code": error.status, "message": error.message}, error.status, no_retry), None

    def is_metered(self, scope: Scope, status: int | None, code: str | None) -> bool:
        return "call" in scope["state"]
