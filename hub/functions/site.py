"""Serves requests to an app's hosts, by running the function of the matching route. None reaches the hub's API."""

import time
from contextlib import suppress
from functools import partial

from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Send
from starlette.types import Scope as AsgiScope

from traforetto.common.api.errors import ApiError
from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Caller
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.edge import as_api_error
from traforetto.common.http.gate import Call, Gate
from traforetto.common.http.requests import APPENDED_KEY, RedirectParams, read_bytes
from traforetto.common.http.responses import new_request_id, send_error
from traforetto.common.http.routing import OperationRoute
from traforetto.common.http.serving.uvicorn_internals import ClientDisconnected
from traforetto.hub.accounts.permissions import HubScope
from traforetto.hub.apps import hosts, limits
from traforetto.hub.apps.directory import AppView, CompiledRoute
from traforetto.hub.apps.paths import parts_of
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.functions.http import hold_response, public_response, request_fields
from traforetto.hub.functions.invoker import Invocation, Invoker

_VISIT = Operation("visit", HubScope.APP_INVOKE, "", "", "")
_NO_QUERY = RedirectParams.split(b"")


class Sites:
    def __init__(self, hub: Hub, invoker: Invoker, others: ASGIApp) -> None:
        """`others` serves every request that is not for an app."""
        self._directory = hub.directory
        self._addresses = hub.addresses
        self._invoker = invoker
        self._others = others
        self._gate = Gate(Budgets())
        self._rate = RateLimit(hub.settings.requests_per_second)

    async def __call__(self, scope: AsgiScope, receive: Receive, send: Send) -> None:
        host = next((value for name, value in scope["headers"] if name == b"host"), b"").decode("latin-1")
        if (name := hosts.name_in(host)) is not None and not self._addresses.is_own(name):
            try:
                if (found := await self._app_at(name)) is not None:
                    return await self._visit(*found, scope, receive, send)
            except Exception as failure:
                with suppress(ClientDisconnected, RuntimeError):  # or the response had begun
                    await send_error(scope, send, as_api_error(failure), new_request_id())
                return None
        return await self._others(scope, receive, send)

    async def _app_at(self, name: str) -> tuple[str, dict[str, str]] | None:
        directory, slug = self._directory, self._addresses.slug_in(name)
        with suppress(ApiError):  # without its database, the hub still answers for its health
            await directory.refresh()
        if directory.is_hub_host(name):
            return None
        if slug is None:
            return directory.claimant_of(name)
        if directory.app_called(slug) is None:
            await directory.refresh(now=True)
        app_id, claimant = directory.app_called(slug), directory.claimant_of(name)
        if app_id is not None and name in self._addresses.names_of(slug):
            return app_id, {}
        if claimant is None or claimant[0] != app_id:  # no claim on a wider domain reaches into this one
            raise HubError("app_not_found", "no app answers at this host")
        return claimant

    async def _visit(
        self, app_id: str, params: dict[str, str], scope: AsgiScope, receive: Receive, send: Send
    ) -> None:
        async def visitor(request: Request) -> Caller:
            self._rate.admit(app_id, time.monotonic())
            return Caller(app_id, frozenset({HubScope.APP_INVOKE}))  # the app's limits bound its visitors

        if scope["type"] != "http":
            raise ApiError("unsupported", "functions take no WebSockets")
        scope.update({"path_params": params, APPENDED_KEY: _NO_QUERY})
        route = OperationRoute(_VISIT, visitor, self._gate, partial(self._respond, app_id))
        await route(scope, receive, send)

    async def _respond(self, app_id: str, request: Request, call: Call) -> Response:
        scope, parts = request.scope, parts_of(request.scope["raw_path"])
        try:
            route, params = _route_for(app := await self._directory.view(app_id), request.method, parts)
        except ApiError:  # another hub may have just added it
            await self._directory.refresh(now=True)
            route, params = _route_for(app := await self._directory.view(app_id), request.method, parts)
        params, query = {**call.path, **params}, scope["query_string"]
        fields = request_fields(request.method, scope["path"], params, query, scope["headers"])
        body = await read_bytes(request, call, limits.BODY_BYTES)
        declared = f"{route.method} {route.path}"
        called = Invocation(app, app.functions[route.function], "http", fields, body, declared)
        outcome = hold_response(call, request, await self._invoker.run(called))
        await self._invoker.runs.written()
        return public_response(outcome)


def _route_for(app: AppView, method: str, parts: list[str]) -> tuple[CompiledRoute, dict[str, str]]:
    allowed = set()
    for route in app.routes:
        if (params := route.pattern.match(parts)) is not None and route.function in app.functions:
            if route.method in ("ANY", method) or (route.method, method) == ("GET", "HEAD"):
                return route, params
            allowed.add(route.method)
    if allowed:
        methods = sorted(allowed)
        raise ApiError("method_not_allowed", f"this path takes {', '.join(methods)}", allowed=methods)
    raise ApiError("route_not_found", "this app has no such route")
