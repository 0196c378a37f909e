"""A function's side of HTTP: its `ctx.request`, the outcome of its run, and the response that is made of that."""

import asyncio
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl

from pydantic import BaseModel, BeforeValidator, Field
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.errors import ApiError, no_capacity
from traforetto.common.api.fields import Matching, Scalar
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.http.gate import Call
from traforetto.common.http.proxy.headers import HOP_BY_HOP
from traforetto.common.http.serving.connection import connection_of
from traforetto.hub.accounts.sessions import COOKIES

_DROPPED = re.compile(
    rf"{HOP_BY_HOP.pattern.decode()}|content-length|date|x-run-id"
    # These would command a proxy in front of the hub, or reach the hosts beside the app's.
    r"|x-accel-.*|x-sendfile|clear-site-data"
)
_COOKIE_DOMAIN = re.compile(r"(?i);\s*domain\s*=[^;]*")
_INERT = [
    (b"content-security-policy", b"sandbox; default-src 'none'"),
    (b"x-content-type-options", b"nosniff"),
]

BodyKind = Literal["json", "text", "bytes", "none"]
MEDIA_TYPES = {
    "json": "application/json",
    "text": "text/plain; charset=utf-8",
    "bytes": "application/octet-stream",
}
_HeaderName = Annotated[str, Matching(r"[!#$%&'*+.^_`|~0-9A-Za-z-]{1,256}", "must be a header's name")]
_HeaderValue = Annotated[Scalar, Matching(r"[^\x00-\x08\x0a-\x1f\x7f]*", "must be one line of text")]
_HeaderValues = Annotated[
    list[_HeaderValue], BeforeValidator(lambda one: one if isinstance(one, list) else [one])
]

_SMALL_BYTES = 32 * KIB
_UNREAD_BYTES = 64 * MIB  # of one app
_READ_SECONDS = 120
_COUNTER = "unread responses"
_TOO_MANY_UNREAD = "the function has run, but its answer was dropped: too many of this app's wait to be read"


class FunctionResponse(BaseModel):
    kind: BodyKind
    status: int | None = Field(None, ge=200, le=599)  # None for a bare value
    headers: dict[_HeaderName, _HeaderValues] = Field(default_factory=dict, max_length=100)


@dataclass(frozen=True)
class RunOutcome:
    run_id: str
    response: FunctionResponse | ApiError  # an error has no detail, as the public may see it
    body: bytes = field(default=b"", repr=False)
    detail: str | None = None

    @property
    def status_code(self) -> int:
        return self.response.status or 200


def request_fields(
    method: str, path: str, params: dict[str, str], query: bytes, raw_headers: Iterable[tuple[bytes, bytes]]
) -> dict[str, Any]:
    headers: dict[str, str] = {}
    for raw_name, raw_value in raw_headers:
        name, value, between = raw_name.decode("latin-1"), raw_value.decode(errors="replace"), ", "
        if name == "cookie":
            value, between = "; ".join(one.strip() for one in value.split(";") if not _is_hubs(one)), "; "
            if not value:
                continue
        headers[name] = headers[name] + between + value if name in headers else value
    text = query.decode(errors="replace")
    return {
        "method": method,
        "path": path,
        "params": params,
        "query": dict(parse_qsl(text, keep_blank_values=True)),
        "raw_query": text,
        "headers": headers,
    }


def hold_response(call: Call, request: Request, outcome: RunOutcome) -> RunOutcome:
    """Count a response's memory against its app until it is read. Past the bound, a large one becomes a 503."""
    size, held = len(outcome.body), call.budget.shared_slots
    if size > _SMALL_BYTES:
        if held[_COUNTER] + size > _UNREAD_BYTES:
            return RunOutcome(outcome.run_id, no_capacity(_TOO_MANY_UNREAD))
        held[_COUNTER] += size
        call.callback(held.subtract, {_COUNTER: size})
        abort = asyncio.get_running_loop().call_later(_READ_SECONDS, connection_of(request.scope).abort)
        call.callback(abort.cancel)
    return outcome


def public_response(outcome: RunOutcome) -> Response:
    return _response(outcome, _headers_of(outcome))


def inert_response(outcome: RunOutcome) -> Response:
    """A response for the hub's own origin, where a function's cookie, redirect or script could use the session."""
    headers = (
        (name if name == "content-type" or name.startswith("x-") else f"x-function-{name}", value)
        for name, value in _headers_of(outcome)
    )
    response = _response(outcome, headers)
    response.raw_headers += _INERT
    return response


def _headers_of(outcome: RunOutcome) -> Iterator[tuple[str, str]]:
    if isinstance(outcome.response, ApiError):
        return
    given = [(name.lower(), value) for name, values in outcome.response.headers.items() for value in values]
    if outcome.response.kind in MEDIA_TYPES and all(name != "content-type" for name, _ in given):
        yield "content-type", MEDIA_TYPES[outcome.response.kind]
    for name, value in given:
        if name == "set-cookie" and not _is_hubs(value):
            yield name, _COOKIE_DOMAIN.sub("", value)
        elif name != "set-cookie" and not _DROPPED.fullmatch(name):
            yield name, value


def _response(outcome: RunOutcome, headers: Iterable[tuple[str, str]]) -> Response:
    if isinstance(error := outcome.response, ApiError):
        waiting = {"retry-after": str(error.retry_after)} if error.retry_after else None
        body = json.dumps(error.envelope(outcome.run_id))
        response = Response(body, error.status, waiting, "application/json")
    else:
        status = outcome.status_code
        response = Response(b"" if status in (204, 205, 304) else outcome.body, status)
    response.raw_headers += [(name.encode(), value.strip().encode()) for name, value in headers]
    response.raw_headers.append((b"x-run-id", outcome.run_id.encode()))
    return response


def _is_hubs(cookie: str) -> bool:
    return cookie.strip(" \t=").partition("=")[0].strip() in COOKIES
