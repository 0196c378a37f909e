"""Takes small heartbeats in plain ASGI, since routing, tracing and the gate cost more than a quiet report does."""

import time

from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.requests import parse_body
from traforetto.common.http.responses import send_plain
from traforetto.common.protocol.heartbeats import HEARTBEAT_PATH, Fields
from traforetto.controller.heartbeats import HeartbeatRoutes

_SMALL_BYTES = 16 * limits.KIB


class HeartbeatShortcut:
    """Only for production mode, where a token shows a worker. Whatever it does not accept goes to the usual route."""

    def __init__(self, app: ASGIApp, auth: Authenticator, heartbeats: HeartbeatRoutes) -> None:
        self._app = app
        self._auth = auth
        self._heartbeats = heartbeats

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != HEARTBEAT_PATH or scope.get("method") != "POST":
            return await self._app(scope, receive, send)
        taken: list[Message] = []
        try:
            sender = self._auth.calling_worker(HTTPConnection(scope)).client_id
            taken.append(await receive())  # until the gate, a connection's wait for its head bounds this
            reply = self._reply_to(taken[0], sender)
        except ApiError:  # nothing has been changed, so the route comes to the same refusal
            reply = None

        async def receive_again() -> Message:
            return taken.pop() if taken else await receive()

        if reply is None:
            return await self._app(scope, receive_again, send)
        if reply:
            return await send_plain(scope, send, 200, [(b"content-type", b"application/json")], reply)
        await send({"type": "http.response.start", "status": 204})
        return await send({"type": "http.response.body"})

    def _reply_to(self, message: Message, sender: str) -> bytes | None:
        if message.get("more_body", True) or len(message["body"]) > _SMALL_BYTES:
            return None
        reply = self._heartbeats.answer(parse_body(message["body"], Fields).root, sender, time.monotonic())
        return Fields(reply).model_dump_json().encode() if reply else b""
