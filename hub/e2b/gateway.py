"""The way in for E2B's SDKs: tells its three kinds of request apart, and words each one's errors."""

import asyncio
import re
import time
from contextlib import AsyncExitStack, suppress
from itertools import count

import structlog
from starlette.applications import Starlette
from starlette.datastructures import Headers, QueryParams
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common.api.errors import ApiError
from traforetto.common.auth import callers
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.requests import APPENDED_KEY, RedirectParams
from traforetto.common.http.responses import new_request_id, send_plain
from traforetto.common.http.serving.uvicorn_internals import ClientDisconnected
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.hub.context import Hub
from traforetto.hub.e2b.archives import Archives
from traforetto.hub.e2b.catalog import TemplateCatalog
from traforetto.hub.e2b.code import CodeRoutes
from traforetto.hub.e2b.control import SandboxRoutes
from traforetto.hub.e2b.errors import E2bError, not_running, refusal_for, unsupported
from traforetto.hub.e2b.filesystem import FilesystemService
from traforetto.hub.e2b.identity import PORT_HOST
from traforetto.hub.e2b.ports import PortProxy
from traforetto.hub.e2b.processes import ProcessService
from traforetto.hub.e2b.rpc import error_answer
from traforetto.hub.e2b.sandboxes import PAUSED
from traforetto.hub.e2b.templates import TemplateRoutes
from traforetto.hub.e2b.transfers import TransferRoutes
from traforetto.hub.e2b.volumes import E2bVolumeRoutes
from traforetto.hub.e2b.web import E2bAuth, answer

log = structlog.get_logger()
_AGENT_PORTS = (49983, 49999)  # where E2B has its own servers in each guest
_OWN_PATHS = re.compile(r"(/v[23])?/(sandboxes|templates|snapshots|volumes|volumecontent|secrets|files)(/|$)")
_RPC = ("/process.Process/", "/filesystem.Filesystem/")
_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")
_CORS = [(f"access-control-{name}".encode(), b"*") for name in ("allow-origin", "expose-headers")]
_PREFLIGHT = [(b"access-control-allow-methods", b"*"), (b"access-control-allow-headers", b"authorization, *")]
_SWEEP_SECONDS = 0.5
_SWEEPS_PER_PRUNE = 120
_SWEEPS_PER_IDLE_LOOK = 8  # for the sandboxes of a hub that has died
_UNMETERED_LINES_PER_SECOND = 50


class E2bGateway:
    def __init__(self, hub: Hub, telemetry: Telemetry) -> None:
        door, catalog = E2bAuth(hub), TemplateCatalog(hub)
        self._door, self._archives = door, Archives(hub.database)
        self._log_fields = telemetry.log_fields
        self._guard = None if hub.production else OriginGuard(hub.settings.host, hub.settings.allowed_origins)
        parts = (
            ProcessService(door),
            SandboxRoutes(door, catalog),
            TransferRoutes(door),
            FilesystemService(door),
            CodeRoutes(door),
        )
        routes = [route for part in parts for route in part.routes]
        routes += [*TemplateRoutes(door, catalog, self._archives).routes, *E2bVolumeRoutes(door).routes]
        routes += [
            Route("/health", self._health),
            Route("/secrets{rest:path}", _secrets, methods=["GET", "POST", "DELETE"]),
        ]
        app = Starlette(
            routes=routes,
            middleware=[Middleware(_Answering, guard=self._guard)],
            exception_handlers={HTTPException: _no_such_route},
        )
        app.router.redirect_slashes = False
        telemetry.instrument(app)
        self._app, self._ports = app, _Answering(PortProxy(door), guard=None)

    def takes(self, scope: Scope) -> bool:
        """Asked of every request, ahead of the hub's own routing and guards."""
        path, named = scope["path"], _sandbox_named(Headers(scope=scope))
        is_preflight = scope.get("method") == "OPTIONS" and not path.startswith("/api/")
        return bool(named or _OWN_PATHS.match(path) or path.startswith(_RPC) or is_preflight)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        sandbox, port = _sandbox_named(headers) or ("", 0)
        # A query holds signatures, so the layers that record URLs never get to see one.
        query, scope["query_string"] = scope["query_string"], b""
        scope[APPENDED_KEY] = RedirectParams.split(b"")
        structlog.contextvars.clear_contextvars()
        structlog.contextvars.bind_contextvars(request_id=new_request_id(), **self._log_fields)
        scope["state"] |= {"sandbox": sandbox, "port": port, "raw_query": query, "query": QueryParams(query)}
        if port and port not in _AGENT_PORTS:
            return await self._ports(scope, receive, send)

        async def send_with_cors(message: Message) -> None:
            if (
                message["type"] in _STARTS
            ):  # nothing here takes a cookie, so a page gains nothing without a key
                message["headers"] = [*message.get("headers", ()), *_CORS]
            await send(message)

        return await self._app(scope, receive, send_with_cors if "origin" in headers else send)

    async def run(self) -> None:
        for number in count():
            await asyncio.sleep(_SWEEP_SECONDS)
            with suppress(ApiError):  # the database is away, which is logged there
                await self._door.sandboxes.save_unsaved()
                if self._door.sandboxes.store.may_have_any or number % _SWEEPS_PER_IDLE_LOOK == 0:
                    await self._door.sandboxes.sweep()
                if number % _SWEEPS_PER_PRUNE == 0:
                    await self._archives.prune()

    async def _health(self, request: Request) -> Response:
        box = (await self._door.by_token_alone(request, callers.Scope.READ)).box
        if (info := await box.refresh()).state == "error" or (
            info.state in PAUSED and not info.idle_timeout_seconds
        ):
            raise not_running(True, info.error or "it is paused")
        return answer()


def _sandbox_named(headers: Headers) -> tuple[str, int] | None:
    if (found := PORT_HOST.match(headers.get("host", "").lower())) is not None:
        return found[2], int(found[1]) or 1
    port = headers.get("e2b-sandbox-port", "")
    if (sandbox := headers.get("e2b-sandbox-id")) is None:
        return None
    return sandbox, int(port) if re.fullmatch("[0-9]{1,5}", port) else _AGENT_PORTS[0]


async def _secrets(request: Request) -> Response:
    raise unsupported("secrets, as it does not look into TLS to put them in requests")


async def _no_such_route(request: Request, error: Exception) -> Response:
    # The SDKs tell this from a missing template by its first words.
    raise E2bError(
        getattr(error, "status_code", 404), "validation error: Traforetto serves no such route of E2B's"
    )


class _Answering:
    """Sits inside the tracing layer, so that its log lines carry the trace's ids."""

    def __init__(self, app: ASGIApp, guard: OriginGuard | None) -> None:
        self._app = app
        self._guard = guard
        self._unmetered_lines = RateLimit(_UNMETERED_LINES_PER_SECOND)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, state, headers = time.monotonic(), scope["state"], Headers(scope=scope)
        status: int | None = None

        async def send_and_note(message: Message) -> None:
            nonlocal status
            if message["type"] in _STARTS:
                status = message.get("status", 101)
            await send(message)

        try:
            async with AsyncExitStack() as state["until_answered"]:
                await self._serve(scope, receive, send_and_note, headers)
        except Exception as error:
            refusal = refusal_for(error, in_guest=bool(state["sandbox"]) or scope["path"] == "/files")
            # Past the start of an answer, returning breaks the connection: the client sees that it is cut.
            if status is None:
                with suppress(ClientDisconnected):
                    await _answer_for(refusal, scope["path"], headers)(scope, receive, send_and_note)
        if "call" in state or self._unmetered_lines.allows("", time.monotonic()):
            route, duration = (
                getattr(scope.get("route"), "path", None),
                round((time.monotonic() - began) * 1000, 2),
            )
            log.info(
                "request", method=scope.get("method", "GET"), route=route, status=status, duration_ms=duration
            )

    async def _serve(self, scope: Scope, receive: Receive, send: Send, headers: Headers) -> None:
        is_app = isinstance(self._app, PortProxy)
        # A name that holds a sandbox's id is not one that a stranger's page can know.
        if self._guard is not None and not PORT_HOST.match(headers.get("host", "")):
            given = dict(scope["headers"])
            self._guard.check(scope["scheme"], given.get(b"host", b""), given.get(b"origin"))
        if scope.get("method") == "OPTIONS" and not is_app:
            return await send_plain(scope, send, 204, list(_PREFLIGHT))
        return await self._app(scope, receive, send)


def _answer_for(refusal: E2bError, path: str, headers: Headers) -> Response:
    if path.startswith(_RPC):
        return error_answer(refusal, headers.get("content-type", ""))
    # The hub's own client has tried again already.
    return answer(
        {"code": refusal.status, "message": refusal.message}, refusal.status, {"should-retry": "false"}
    )
