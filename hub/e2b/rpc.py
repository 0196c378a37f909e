"""Serves Connect, the RPC protocol of E2B's commands and files, in JSON: bare for one message, framed for a stream."""

import asyncio
import base64
import json
import struct
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Any

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto.common.api import limits
from traforetto.common.auth.callers import Scope
from traforetto.common.http.requests import parse_body
from traforetto.hub.e2b.errors import E2bError, as_e2b_error
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.web import E2bAuth, M, body_of, call_of, kept_alive, respond, streamed

Message = dict[str, Any]
Stream = AsyncGenerator[Message | list[Message], None]  # a list is the whole of it, and takes one write
_MESSAGE_BYTES = 16 * limits.MIB
_HEAD = struct.Struct(">BI")
_LAST = 2
_FRAMES = {"content-type": "application/connect+json"}


class ConnectService:
    def __init__(self, auth: E2bAuth, name: str, scope: Scope) -> None:
        self._auth = auth
        self._name = name
        self._scope = scope

    def unary(
        self, method: str, model: type[M], serve: Callable[[GuestUser, M], Awaitable[Message]]
    ) -> Route:
        async def endpoint(request: Request) -> Response:
            guest = await (await self._guest(request)).with_account()
            return respond(await serve(guest, await body_of(request, model, _MESSAGE_BYTES)))

        return self._route(method, endpoint)

    def from_server(
        self,
        method: str,
        model: type[M],
        serve: Callable[[GuestUser, M, float | None], Stream],
        filler: Message,
    ) -> Route:
        """A method that streams its response. `serve` gets the caller's timeout, and a guest that may lack `user`."""

        async def endpoint(request: Request) -> Response:
            guest = await self._guest(request)
            given = [message async for message in _messages(request, model, only_one=True)]
            if not given:
                raise E2bError(400, "the stream has no message")
            seconds = _positive(request, "connect-timeout-ms")
            seconds = seconds and min(seconds / 1000, limits.MAX_TTL_SECONDS)
            interval = _positive(request, "keepalive-ping-interval") or 50
            messages = _within(serve(guest, given[0], seconds), seconds)
            try:
                first: Message | list[Message] = await anext(messages, [])
            except Exception as error:
                return rpc_error_response(as_e2b_error(error, in_guest=True), _FRAMES["content-type"])
            call_of(request).push_async_callback(messages.aclose)
            if isinstance(first, list):
                return Response(b"".join(map(_frame, first)) + _frame({}, _LAST), headers=_FRAMES)
            return streamed(request, _frames(first, kept_alive(messages, interval, filler)), _FRAMES)

        return self._route(method, endpoint)

    def from_client(
        self, method: str, model: type[M], serve: Callable[[GuestUser, AsyncIterator[M]], Awaitable[None]]
    ) -> Route:
        async def endpoint(request: Request) -> Response:
            await serve(await self._guest(request), _messages(request, model))
            return Response(_frame({}) + _frame({}, _LAST), headers=_FRAMES)

        return self._route(method, endpoint)

    def _route(self, method: str, endpoint: Callable[[Request], Awaitable[Response]]) -> Route:
        return Route(f"/{self._name}/{method}", endpoint, methods=["POST"])

    async def _guest(self, request: Request) -> GuestUser:
        if "json" not in request.headers.get("content-type", ""):
            raise E2bError(415, "only Connect's JSON form is served")
        user = None
        with suppress(ValueError):
            if (given := request.headers.get("authorization", "")).startswith("Basic "):
                user = base64.b64decode(given[6:]).decode().partition(":")[0]
        return await self._auth.by_token_alone(request, self._scope, user)


def rpc_error_response(error: E2bError, content_type: str) -> Response:
    if content_type.startswith(_FRAMES["content-type"]):
        return Response(_frame({"error": error.for_rpc()}, _LAST), headers=_FRAMES)
    return respond(error.for_rpc(), error.status)


def too_late() -> E2bError:
    return E2bError(504, "context deadline exceeded")


def _positive(request: Request, header: str) -> float | None:
    text = request.headers.get(header, "")
    return (int(text) or None) if text.isascii() and text.isdigit() and len(text) < 19 else None


def _frame(message: Message, flag: int = 0) -> bytes:
    data = json.dumps(message, separators=(",", ":")).encode()
    return _HEAD.pack(flag, len(data)) + data


async def _within(messages: Stream, seconds: float | None) -> Stream:
    deadline = None if seconds is None else asyncio.get_running_loop().time() + seconds
    async with aclosing(messages):
        while True:
            try:
                async with asyncio.timeout_at(deadline):
                    message = await anext(messages, None)
            except TimeoutError:
                raise too_late() from None
            if message is None:
                return
            yield message


async def _frames(first: Message, messages: Stream) -> AsyncGenerator[bytes, None]:
    ending: Message = {}
    yield _frame(first)
    try:
        async with aclosing(messages):
            async for message in messages:
                assert not isinstance(message, list)
                yield _frame(message)
    except Exception as error:
        ending = {"error": as_e2b_error(error, in_guest=True).for_rpc()}
    yield _frame(ending, _LAST)


async def _messages(request: Request, model: type[M], only_one: bool = False) -> AsyncIterator[M]:
    """Parse a request's frames as they come. The sender may pause for as long as it likes."""
    waiting, holding, count = bytearray(), False, 0
    while True:
        event = await request.receive()
        if event["type"] == "http.disconnect":
            raise ClientDisconnect
        waiting += event.get("body", b"")
        while len(waiting) >= _HEAD.size:
            flag, size = _HEAD.unpack_from(waiting)
            if flag or size > _MESSAGE_BYTES or (only_one and count):
                rule = f"a message must be expected, uncompressed, and under {_MESSAGE_BYTES:,} bytes"
                raise E2bError(400, rule)
            if size > limits.MIB and not holding:
                await call_of(request).hold_body(_MESSAGE_BYTES)
                holding = True
            if len(waiting) < (end := _HEAD.size + size):
                break
            message, count = parse_body(bytes(waiting[_HEAD.size : end]), model), count + 1
            del waiting[:end]
            yield message
        if not event.get("more_body"):
            return
