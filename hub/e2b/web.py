"""What the E2B gateway's routes share: authentication, reading queries and bodies, and building responses."""

import asyncio
import json
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from datetime import UTC, datetime
from typing import Any, TypeVar

from pydantic import BaseModel
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response

from traforetto import Client
from traforetto.common.api import limits
from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Caller, Scope
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.http.gate import Call, Gate
from traforetto.common.http.requests import parse_body, read_bytes
from traforetto.common.http.serving.connection import connection_of
from traforetto.common.http.streaming import ClosingStreamingResponse
from traforetto.hub.context import Hub
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.identity import AccessTokens, Purpose, sandbox_id_in
from traforetto.hub.e2b.sandboxes import E2bSandboxes
from traforetto.hub.keys import KeyHolder

M = TypeVar("M", bound=BaseModel)
T = TypeVar("T")
ENVD_VERSION = "0.6.4"
_READ_BYTES = 256 * limits.KIB
_PAGE = 100
# A guest's file must never be shown as a page of this origin.
DOWNLOAD = {"content-type": "application/octet-stream", "x-content-type-options": "nosniff"}


class E2bAuth:
    def __init__(self, hub: Hub) -> None:
        self.hub = hub
        self.tokens = AccessTokens(hub.secret, hub.keys)
        self.sandboxes = E2bSandboxes(hub)
        self._gate = Gate(Budgets())

    async def by_key(self, request: Request, scope: Scope) -> KeyHolder:
        key = request.headers.get("x-api-key") or bearer_of(request)
        return await self.admit(request, await self.hub.keys.holder(key), scope)

    async def by_token(
        self, request: Request, scope: Scope, user: str | None = None, purpose: Purpose = "access"
    ) -> GuestUser:
        return await (await self.by_token_alone(request, scope, user, purpose)).with_account()

    async def by_token_alone(
        self, request: Request, scope: Scope, user: str | None = None, purpose: Purpose = "access"
    ) -> GuestUser:
        """Like `by_token`, but without making sure of the account `user`, so it runs nothing in the guest."""
        header = "x-access-token" if purpose == "access" else "e2b-traffic-access-token"
        sandbox_id = sandbox_id_in(request.state.sandbox) or ""
        holder = await self.tokens.holder(purpose, request.headers.get(header), sandbox_id)
        return await self.sandboxes.guest(await self.admit(request, holder, scope), sandbox_id, user)

    async def admit(self, request: HTTPConnection, holder: KeyHolder, scope: Scope) -> KeyHolder:
        """Check the scope, and charge the client until the request is over."""
        caller = Caller(holder.client_id, holder.scopes, f"this API key lacks the scope {scope}")
        call = self._gate.enter(Operation("e2b", scope, "", "", ""), caller, {})
        request.state.call = await request.state.exit_stack.enter_async_context(call)
        connection_of(request.scope).charge_to(call.budget, _READ_BYTES, known=True)
        await call.budget.pacer.request_turn()
        return holder

    def client(self, holder: KeyHolder) -> Client:
        return self.hub.fleet.client_for(holder)


def call_of(request: HTTPConnection) -> Call:
    call: Call = request.state.call
    return call


def bearer_of(request: Request) -> str:
    return request.headers.get("authorization", "").removeprefix("Bearer ")


def query_of(request: HTTPConnection, name: str, default: str = "") -> str:
    value: str = request.state.query.get(name, default)
    return value


def list_in(request: Request, name: str) -> list[str]:
    return [part for value in request.state.query.getlist(name) for part in value.split(",") if part]


def number_in(request: Request, name: str) -> int | None:
    text = query_of(request, name)
    if text and not (text.isascii() and text.isdigit() and len(text) < 19):
        raise E2bError(400, f"{name}: must be a whole number")
    return int(text) if text else None


async def body_of(request: Request, model: type[M], limit: int = limits.JSON_BODY_BYTES) -> M:
    return parse_body(await read_bytes(request, call_of(request), limit), model)


def respond(document: object = None, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    if document is None:
        return Response(status_code=204)
    return Response(json.dumps(document), status, headers, "application/json")


def page_of(
    request: Request,
    items: Sequence[T],
    key: Callable[[T], str],
    shown: Callable[[T], Any],
    rising: bool = False,
) -> Response:
    """One page of a list. Its token is the last key, so nothing is skipped when earlier items go."""
    after = query_of(request, "nextToken")
    limit = min(number_in(request, "limit") or _PAGE, limits.MAX_LIST_PAGE)
    rest = [item for item in items if not after or (key(item) > after if rising else key(item) < after)]
    page = sorted(rest, key=key, reverse=not rising)[:limit]
    headers = {"x-next-token": key(page[-1])} if len(rest) > limit else None
    return respond(list(map(shown, page)), 200, headers)


def streamed(request: Request, chunks: AsyncGenerator[bytes, None], headers: dict[str, str]) -> Response:
    pacer = call_of(request).budget.pacer
    return ClosingStreamingResponse(chunks, headers | {"x-accel-buffering": "no"}, pacer)


async def kept_alive(items: AsyncGenerator[T, None], seconds: float, filler: T) -> AsyncGenerator[T, None]:
    async with aclosing(items):
        while True:
            coming = asyncio.ensure_future(anext(items, None))
            try:
                while not (await asyncio.wait([coming], timeout=seconds))[0]:
                    yield filler
            finally:
                if coming.cancel():
                    await asyncio.wait([coming])
            if (item := coming.result()) is None:
                return
            yield item


def iso_time(when: float | datetime) -> str:
    when = when if isinstance(when, datetime) else datetime.fromtimestamp(when, UTC)
    return when.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
