"""Reads a request's query and body into models, within the limits on size and time."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from typing import Any, NamedTuple, TypeVar, get_origin
from urllib.parse import parse_qsl

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.types import Receive

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.models import RequestModel
from traforetto.common.api.validation import explain
from traforetto.common.auth.sealing import split_last_parameter
from traforetto.common.http.gate import Call
from traforetto.common.text import decode_text

M = TypeVar("M", bound=BaseModel)
APPENDED_KEY = "traforetto.query"
_SMALL_BODY_BYTES = 16 * limits.KIB


class RedirectParams(NamedTuple):
    """A query string, split into the client's own part and the parameters that a redirect appended."""

    query: bytes
    query_under_handoff: bytes
    handoff: bytes | None
    ticket: bytes | None
    traceparent: bytes | None
    redirected: bool

    @classmethod
    def split(cls, raw: bytes) -> "RedirectParams":
        under_handoff, handoff = split_last_parameter(raw, b"handoff")
        query, redirected = split_last_parameter(under_handoff, b"redirected")
        query, traceparent = split_last_parameter(query, b"traceparent")
        query, ticket = split_last_parameter(query, b"placement")
        return cls(query, under_handoff, handoff, ticket, traceparent, bool(handoff or redirected))


def appended(connection: HTTPConnection) -> RedirectParams:
    found: RedirectParams = connection.scope[APPENDED_KEY]
    return found


def read_query(connection: HTTPConnection, model: type[M]) -> M:
    try:
        pairs = parse_qsl(appended(connection).query.decode(), keep_blank_values=True, errors="strict")
    except ValueError:
        raise invalid_request("the query string must be percent-encoded UTF-8") from None
    fields = model.model_fields
    values: dict[str, Any] = {}
    env: dict[str, str] = {}
    for name, value in pairs:
        if name.startswith("env[") and name.endswith("]"):
            env[name[4:-1]] = value
        elif name == "sandbox_id" or (not value and name in fields and name != "command"):
            continue
        else:
            values.setdefault(name, []).append(value)
    for name, given in values.items():
        if len(given) == 1 and not (name in fields and get_origin(fields[name].annotation) is list):
            values[name] = given[0]
        elif name not in ("command", "tag"):
            raise invalid_request(f"{name[:80]}: is given {len(given)} times; give it once")
    return _validate(model, values | ({"env": env} if env else {}))


def refuse_query(connection: HTTPConnection) -> None:
    if appended(connection).query:
        read_query(connection, RequestModel)


async def body_chunks(request: Request) -> AsyncIterator[bytes]:
    """The body as it arrives. Raises if the client stalls, or lost the body in a redirect."""
    empty = more = True
    while more:
        try:
            async with asyncio.timeout(limits.BODY_SILENCE_SECONDS):
                event = await request.receive()
        except TimeoutError:
            message = f"the body stalled for {limits.BODY_SILENCE_SECONDS} s; send it again"
            raise ApiError("body_timeout", message) from None
        if event["type"] == "http.disconnect":
            raise ClientDisconnect
        more = event.get("more_body", False)
        if chunk := event.get("body"):
            empty = False
            yield chunk
    if empty and appended(request).redirected and "transfer-encoding" in request.headers:
        raise ApiError(
            "body_not_resent",
            "the client did not send its streamed body again after the redirect; send it to the sandbox's url",
        )


async def client_left(receive: Receive) -> None:
    """Wait until the client disconnects, discarding any of the body that is unread."""
    while (await receive())["type"] != "http.disconnect":
        pass


async def limited_chunks(request: Request, limit: int) -> AsyncIterator[bytes]:
    def too_large() -> ApiError:
        return ApiError("body_too_large", f"the body is over this route's limit of {limit:,} bytes")

    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large()
    size = 0
    async for chunk in body_chunks(request):
        size += len(chunk)
        if size > limit:
            raise too_large()
        yield chunk


async def read_bytes(request: Request, call: Call | None, limit: int = limits.JSON_BODY_BYTES) -> bytes:
    """Read the whole body. A large one waits for the client's memory budget, and holds that until the call ends."""
    body = bytearray()
    async for chunk in limited_chunks(request, limit):
        if call is not None and len(body) <= _SMALL_BODY_BYTES < len(body) + len(chunk):
            await call.hold_body(int(request.headers.get("content-length", limit)))
        body += chunk
    return bytes(body)


def parse_body(body: bytes, model: type[M]) -> M:
    try:
        text = decode_text(body).strip()
        document = from_json(text, allow_inf_nan=False) if text else {}
    except ValueError as error:
        raise invalid_request(f"the body is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise invalid_request("the body must be a JSON object")
    return _validate(model, document)


def idempotency_of(request: Request, scope: str) -> str | None:
    """A digest of the Idempotency-Key, so that keys of different scopes never meet."""
    key = request.headers.get("idempotency-key")
    if key is None:
        return None
    if not 0 < len(key) <= 255:
        raise invalid_request("Idempotency-Key: must be 1 to 255 characters")
    return digest(f"{scope}\0{key}".encode())


def new_digest(data: bytes = b"") -> "hashlib.blake2b":
    return hashlib.blake2b(data, digest_size=16)


def digest(data: bytes) -> str:
    return new_digest(data).hexdigest()


def _validate(model: type[M], values: dict[str, Any]) -> M:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        raise invalid_request(explain(error, model)) from None
