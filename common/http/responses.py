"""Builds JSON and error responses."""

import json
import os

from pydantic import BaseModel
from starlette.responses import Response
from starlette.types import Scope, Send

from traforetto.common.api.errors import ApiError

Headers = list[tuple[bytes, bytes]]


def json_response(body: BaseModel | bytes, status: int = 200) -> Response:
    content = body if isinstance(body, bytes) else body.model_dump_json().encode()
    return Response(content, status, media_type="application/json")


def no_content() -> Response:
    return Response(status_code=204)


def new_request_id() -> str:
    return "req_" + os.urandom(10).hex()


async def send_plain(scope: Scope, send: Send, status: int, headers: Headers, body: bytes = b"") -> None:
    """Respond to a request, or to a WebSocket handshake, in plain ASGI."""
    prefix = "http.response" if scope["type"] == "http" else "websocket.http.response"
    headers.append((b"content-length", b"%d" % len(body)))
    await send({"type": prefix + ".start", "status": status, "headers": headers})
    await send({"type": prefix + ".body", "body": body})


async def send_error(scope: Scope, send: Send, error: ApiError, request_id: str) -> None:
    headers = [(b"content-type", b"application/json")]
    if error.retry_after is not None:
        headers.append((b"retry-after", b"%d" % error.retry_after))
    if error.status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    if error.status == 405:
        headers.append((b"allow", ", ".join(error.details["allowed"]).encode()))
    await send_plain(scope, send, error.status, headers, json.dumps(error.envelope(request_id)).encode())
