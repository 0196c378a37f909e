"""The outermost layer of every API: request ids, the origin guard, CORS, error responses and the log line."""

import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import structlog
from starlette.requests import ClientDisconnect
from starlette.routing import BaseRoute, Match, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, head_too_large
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.disk_full import is_disk_full
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.requests import APPENDED_KEY, RedirectParams
from traforetto.common.http.responses import Headers, new_request_id, send_error, send_plain
from traforetto.common.http.routing import OperationRoute
from traforetto.common.http.serving.uvicorn_internals import ClientDisconnected
from traforetto.common.telemetry.instruments import Telemetry

log = structlog.get_logger()

_REQUEST_ID_KEY = "traforetto.request_id"
_RESPONSE_STARTS = ("http.response.start", "websocket.http.response.start", "websocket.accept")
_ROUTINE_PATHS = ("/health", "/metrics", "/fleet/heartbeat")
_UNMETERED_LINES_PER_SECOND = 50
_PREFLIGHT: Headers = [
    (b"access-control-allow-methods", b"GET, POST, PUT, PATCH, DELETE"),
    (b"access-control-allow-headers", b"authorization, content-type, idempotency-key, x-traforetto-token, *"),
    (b"access-control-max-age", b"600"),
]


def build_app(
    routes: Sequence[BaseRoute],
    telemetry: Telemetry,
    guard: OriginGuard | None,
    on_error: Callable[[ApiError], None] = lambda error: None,
    is_guest_page: Callable[[str], bool] = lambda path: False,
) -> ASGIApp:
    """Serve routes that each declare a scope, behind an `Edge`."""
    for route in routes:
        if not isinstance(getattr(route, "endpoint", None), OperationRoute):
            raise TypeError(f"{route!r} declares no scope; add it to common/api/operations.py")
    return Edge(partial(dispatch, routes), telemetry, guard, on_error, is_guest_page)


async def dispatch(routes: Sequence[BaseRoute], scope: Scope, receive: Receive, send: Send) -> None:
    """Pass a request to the first route that matches it."""
    allowed: set[str] = set()
    for route in routes:
        match, matched = route.matches(scope)
        if match is Match.FULL:
            scope.update(matched, route=route)
            return await route.handle(scope, receive, send)
        if match is Match.PARTIAL and isinstance(route, Route):
            scope.setdefault("route", route)
            allowed.update(route.methods or ())
    if methods := sorted(allowed):
        raise ApiError("method_not_allowed", f"this route takes {', '.join(methods)}", allowed=methods)
    raise ApiError("route_not_found", "no such route; the controller's /openapi.json lists them")


def as_api_error(error: Exception) -> ApiError:
    if isinstance(error, ApiError):
        return error
    if isinstance(error, ClientDisconnect | WebSocketDisconnect | ClientDisconnected):
        return ApiError("client_left", "the client closed the connection")
    if is_disk_full(error):
        return ApiError("disk_full", "the worker's disk is full; delete sandboxes or free space on it")
    log.error("unexpected_error", exc_info=error)
    return ApiError("internal_error", "the service failed; its log has the cause under this request_id")


@dataclass(eq=False, repr=False)
class Edge:
    """Wraps an ASGI app. An API with other conventions, as E2B's has, overrides the public methods.

    `guard` is for development mode. A guest's pages have the origin `null`, and do their own CORS.
    """

    app: ASGIApp
    telemetry: Telemetry
    guard: OriginGuard | None
    on_error: Callable[[ApiError], None] = lambda error: None
    is_guest_page: Callable[[str], bool] = lambda path: False

    def __post_init__(self) -> None:
        self._traced = self.telemetry.traced(self._serve_and_log)  # so its log lines carry the trace's ids
        self._unmetered_lines = RateLimit(_UNMETERED_LINES_PER_SECOND)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id = scope[_REQUEST_ID_KEY] = new_request_id()
        structlog.contextvars.clear_contextvars()
        structlog.contextvars.bind_contextvars(request_id=request_id, **self.telemetry.log_fields)
        added: Headers = [(b"x-request-id", request_id.encode())]

        async def send_with_headers(message: Message) -> None:
            if message["type"] in _RESPONSE_STARTS:
                message["headers"] = [*message.get("headers", ()), *added]
            await send(message)

        headers = dict(scope["headers"])
        origin, guest_page = headers.get(b"origin"), self.is_guest_page(scope["path"])
        try:
            head_bytes = sum(len(name) + len(value) for name, value in scope["headers"])
            if head_bytes + len(scope["raw_path"]) + len(scope["query_string"]) > limits.REQUEST_HEAD_BYTES:
                raise head_too_large()
            checked_origin = None if guest_page and origin == b"null" else origin
            self.check_origin(scope, headers.get(b"host", b""), checked_origin)
        except ApiError as error:
            response, _ = self.error_response(scope, error)
            return await response(scope, receive, send_with_headers)
        if origin is not None and not guest_page:
            # The API takes no cookies, so a page that passed the guard gains nothing without a token.
            added += [(b"access-control-allow-origin", b"*"), (b"access-control-expose-headers", b"*")]
            if scope.get("method") == "OPTIONS" and b"access-control-request-method" in headers:
                return await send_plain(scope, send_with_headers, 200, list(_PREFLIGHT))

        # Queries hold handoffs and env values, so the layers that record URLs never get to see one.
        query = scope[APPENDED_KEY] = RedirectParams.split(scope["query_string"])
        scope["query_string"] = b""
        if query.traceparent is not None:
            others = [header for header in scope["headers"] if header[0] != b"traceparent"]
            scope["headers"] = [*others, (b"traceparent", query.traceparent)]
        await self._traced(scope, receive, send_with_headers)

    def check_origin(self, scope: Scope, host: bytes, origin: bytes | None) -> None:
        if self.guard is not None:
            self.guard.check(scope["scheme"], host, origin)

    def error_response(self, scope: Scope, failure: Exception) -> tuple[ASGIApp, str | None]:
        """The response to a request that failed, and the code for its log line."""
        error = as_api_error(failure)
        self.on_error(error)
        return (lambda scope, _, send: send_error(scope, send, error, scope[_REQUEST_ID_KEY])), error.code

    def is_metered(self, scope: Scope, status: int | None, code: str | None) -> bool:
        """Whether a client's limits counted the request. The log lines of all others share a rate limit."""
        return status not in (401, 429) and code not in ("route_not_found", "method_not_allowed")

    async def _serve_and_log(self, scope: Scope, receive: Receive, send: Send) -> None:
        started_at = time.monotonic()
        status: int | None = None
        code: str | None = None

        async def send_and_note(message: Message) -> None:
            nonlocal status
            if message["type"] in _RESPONSE_STARTS:
                status = message.get("status", 101)
            await send(message)

        try:
            await self.app(scope, receive, send_and_note)
        except Exception as failure:
            response, code = self.error_response(scope, failure)
            # Past the start of a response, returning breaks the connection: the client sees that it is cut.
            if status is None:
                with suppress(ClientDisconnected):
                    await response(scope, receive, send_and_note)
            # Its frames may hold a large body, in a cycle that only a full collection would free.
            traceback.clear_frames(failure.__traceback__)
            del response
        if not (
            self.is_metered(scope, status, code) or self._unmetered_lines.allows(code or "", time.monotonic())
        ):
            return
        emit = log.debug if scope["path"] in _ROUTINE_PATHS and code is None else log.info
        emit(
            "request",
            method=scope.get("method", "GET"),
            route=getattr(scope.get("route"), "path", None),
            status=status,
            code=code,
            duration_ms=round((time.monotonic() - started_at) * 1000, 2),
        )
