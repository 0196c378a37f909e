"""Makes a service's routes from the list of operations, each with the gate in front of it."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from pydantic import BaseModel
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Send
from starlette.types import Scope as AsgiScope
from starlette.websockets import WebSocket

from traforetto.common.api.operation import ANY_METHOD, Operation
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Caller, Scope, stranger
from traforetto.common.http.gate import Call, Gate
from traforetto.common.http.requests import parse_body, read_bytes, read_query, refuse_query
from traforetto.common.http.responses import json_response, no_content
from traforetto.common.http.serving.connection import connection_of

Handler = Callable[[Any, Call], Coroutine[Any, Any, ASGIApp | None]]
# A response in place of a caller ends the request before anything is done.
Identify = Callable[[Any], Awaitable[Caller | Response]]


class _Anything(PathConvertor):
    regex = "(?s:.*)"  # Starlette's own stops at an encoded newline


register_url_convertor("anything", _Anything())


class OperationRoute:
    """The ASGI app of one operation: it identifies the caller, passes the gate, and runs the handler."""

    def __init__(self, operation: Operation, identify: Identify, gate: Gate, handler: Handler) -> None:
        self.operation = operation
        self._identify = identify
        self._gate = gate
        self._handler = handler

    async def __call__(self, scope: AsgiScope, receive: Receive, send: Send) -> None:
        kind = Request if scope["type"] == "http" else WebSocket
        request = kind(scope, receive, send)
        caller = await self._identify(request)
        if isinstance(caller, Response):
            return await caller(scope, receive, send)
        async with self._gate.enter(self.operation, caller, scope["path_params"]) as call:
            connection, pacer = connection_of(scope), call.budget.pacer
            connection.charge_to(
                call.budget, call.buffer_bytes, known=self.operation.scope is not Scope.PUBLIC
            )
            await pacer.request_turn()
            if (response := await self._handler(request, call)) is not None:
                await response(scope, receive, send)
            del response
            # A response that its client does not read is still held for that client.
            return await connection.drained()


class Router:
    def __init__(self, auth: Authenticator, gate: Gate, identifiers: Mapping[str, Identify]) -> None:
        """`identifiers` are for the scopes whose callers do not simply send a client's token."""
        self._auth = auth
        self._gate = gate
        self._identifiers = identifiers

    def routes(
        self, operations: Iterable[Operation], handlers: Sequence[object], services: Sequence[object]
    ) -> list[BaseRoute]:
        """Make the routes. An operation is served by the method of its name.

        One of `handlers` gets the request and the call. Failing that, one of `services` gets the call, with the
        query and the body that the operation declares, and returns its result as a model.
        """
        routes: list[BaseRoute] = []
        for operation in operations:
            if handler := _method(handlers, operation):
                routes += self.bind(operation, handler)
            elif serve := _method(services, operation):
                routes += self.bind(operation, partial(_plain, operation, serve))
            else:
                raise TypeError(f"nothing serves {operation.name}")
        return routes

    def bind(self, operation: Operation, handler: Handler) -> list[BaseRoute]:
        for model in (operation.query, operation.body):
            if isinstance(model, type):
                model.model_rebuild()
        identify = self._identifiers.get(operation.scope) or partial(self._caller, operation)
        endpoint = OperationRoute(operation, identify, self._gate, handler)
        path, name = operation.path.replace("{port}/{path}", "{port_and_path:anything}"), operation.name
        if operation.method == ANY_METHOD:
            return [Route(path, endpoint, name=name), WebSocketRoute(path, endpoint, name=name)]
        if operation.is_websocket:
            return [WebSocketRoute(path, endpoint, name=name)]
        return [Route(path, endpoint, methods=[operation.method], name=name)]

    async def _caller(self, operation: Operation, request: HTTPConnection) -> Caller:
        if operation.scope is Scope.PUBLIC:
            return stranger(operation.name)
        if operation.scope is Scope.REPORT:
            return self._auth.calling_worker(request)
        return self._auth.caller(request)


def _method(owners: Sequence[object], operation: Operation) -> Any:
    return next((getattr(owner, operation.name) for owner in owners if hasattr(owner, operation.name)), None)


async def _plain(
    operation: Operation, serve: Callable[..., Awaitable[BaseModel | None]], request: Request, call: Call
) -> Response:
    given: list[BaseModel] = []
    if operation.query is None:
        refuse_query(request)
    else:
        given.append(read_query(request, operation.query))
    if isinstance(operation.body, type):
        body = parse_body(await read_bytes(request, call), operation.body)
        given += [body] if operation.body.model_fields else []
    result = await serve(call, *given)
    return no_content() if result is None else json_response(result, int(operation.status))
