"""Helpers for accepting, reading and closing the WebSockets that carry a guest's bytes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from starlette.requests import HTTPConnection
from starlette.websockets import WebSocket, WebSocketDisconnect
from websockets.frames import CloseCode

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.auth.authenticator import SUBPROTOCOL, TOKEN_SUBPROTOCOL_PREFIX

_REASON_BYTES = 123
_CLOSE_SECONDS = 10


@asynccontextmanager
async def closing_with_reason(websocket: WebSocket) -> AsyncIterator[None]:
    """Close an accepted socket at the end of the block, with an `ApiError` as the reason."""
    # A client that has gone shows as one of these, depending on who notices first.
    with suppress(WebSocketDisconnect, RuntimeError, TimeoutError):
        code, reason = CloseCode.NORMAL_CLOSURE, ""
        try:
            yield
        except ApiError as error:
            code = CloseCode.UNSUPPORTED_DATA if error.code == "invalid_request" else CloseCode.INTERNAL_ERROR
            reason = error.message.encode()[:_REASON_BYTES].decode(errors="ignore")
        async with asyncio.timeout(_CLOSE_SECONDS):
            await websocket.close(code, reason)


async def binary_messages(websocket: WebSocket) -> AsyncIterator[bytes]:
    """Yield the client's messages until it leaves."""
    while (message := await websocket.receive())["type"] == "websocket.receive":
        if message.get("bytes") is None:
            raise invalid_request("this socket takes binary messages only")
        yield message.pop("bytes")


def accepted_subprotocol(connection: HTTPConnection) -> str | None:
    """The subprotocol to accept. A browser drops the socket unless one that it offered comes back."""
    offered: list[str] = connection.scope.get("subprotocols", [])
    if SUBPROTOCOL in offered:
        return SUBPROTOCOL
    return next((name for name in offered if name.startswith(TOKEN_SUBPROTOCOL_PREFIX)), None)
