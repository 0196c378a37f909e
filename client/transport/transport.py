"""Requests to the controller or to one sandbox: tokens, redirects, retries and errors."""

import json
import logging
import os
import random
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any, TypeVar
from urllib.parse import quote, urlencode

from pydantic import BaseModel, ValidationError
from pydantic_core import from_json

from traforetto import errors
from traforetto.client.client import Client, bearer
from traforetto.client.transport.http1 import Delivery, Request, Response, TransportError, exchange, origin_of
from traforetto.client.transport.key_tokens import IssuedToken, token_for
from traforetto.client.transport.runtime import Runtime, WebSocket
from traforetto.client.transport.tls_and_proxy import websocket_options
from traforetto.common.api import limits
from traforetto.common.backoff import backoff_seconds

log = logging.getLogger("traforetto")
M = TypeVar("M", bound=BaseModel)
SLOW_SECONDS = 1800  # for what may pull an image, boot a VM or copy its disk
_MAX_RESPONSE_BYTES = 128 * limits.MIB
_LONG_HOLD_SECONDS = 10
_MAX_OUTAGES = 4

# A controller that has answered before may be restarting. One that never has is not worth the wait.
_controllers_seen: set[str] = set()


@dataclass(slots=True)
class ApiCall:
    """A request to an API route, and whether it may be retried."""

    method: str
    path: str = ""
    query: Mapping[str, Any] = field(default_factory=dict)
    content: bytes | Callable[[], AsyncGenerator[bytes, None]] | None = None
    headers: dict[str, str] = field(default_factory=dict)
    silence_seconds: float = 120
    repeatable: bool = True
    """Whether doing it twice is as good as doing it once."""
    retry: bool = True
    delivery: Delivery = field(default_factory=Delivery)
    """Shared with the copies that `replace` makes."""

    @classmethod
    def post(cls, path: str, body: Mapping[str, Any], *, method: str = "POST", **options: Any) -> "ApiCall":
        """A call with a JSON body, from which fields that are None are left out."""
        try:
            content = json.dumps({k: v for k, v in body.items() if v is not None}, allow_nan=False).encode()
        except (TypeError, ValueError) as error:
            raise errors.InvalidRequestError(f"an argument cannot be sent: {error}") from None
        headers = {"content-type": "application/json"} | options.pop("headers", {})
        return cls(method, path, content=content, headers=headers, **options)

    def without_retries(self) -> "ApiCall":
        """A copy that gives up quickly, for cleaning up after an interruption."""
        return replace(self, silence_seconds=5, retry=False)


def new_idempotency_key() -> dict[str, str]:
    return {"idempotency-key": os.urandom(16).hex()}


def path_to(collection: str, name: str) -> str:
    """The path of one member of a collection such as `/volumes`. No name can lead to another route."""
    if not name.strip(".") or "/" in name:
        raise errors.InvalidRequestError(f"{name!r} cannot name one of the {collection.rpartition('/')[2]}")
    return f"{collection}/{quote(name, safe='', errors='replace')}"


class _RetryWindow:
    """How long one call is retried: `seconds` from its first failure.

    A service that held the request for longer than that was back, so its next failure opens a new window. That happens
    only a few times, since one that holds and drops every request looks the same.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._outages = 0
        self._deadline = 0.0

    def note_failure(self, held_seconds: float) -> None:
        was_back = held_seconds > max(self._seconds, _LONG_HOLD_SECONDS) and self._outages < _MAX_OUTAGES
        if was_back or not self._outages:
            self._outages += 1
            self._deadline = time.monotonic() + self._seconds

    def allows(self, pause: float) -> bool:
        return time.monotonic() + pause <= self._deadline


class Transport:
    """Sends calls to the controller, or after `to_sandbox` to one sandbox's worker."""

    def __init__(self, client: Client, runtime: Runtime, *, admin: bool = False) -> None:
        self.client = client
        self.runtime = runtime
        self._sandbox_url: str | None = None
        self._admin = admin
        self._sandbox_id: str | None = None

    @property
    def base(self) -> str:
        """The sandbox's URL or the controller's, which a client with a key may learn only with its first token."""
        return self._sandbox_url or self.client.url

    def to_sandbox(self, sandbox_id: str, url: str) -> "Transport":
        transport = Transport(self.client, self.runtime)
        transport._sandbox_url, transport._sandbox_id = url, sandbox_id
        return transport

    async def auth_headers(self) -> dict[str, str]:
        if (key := self.client._key_for(self._admin)) is not None:
            return bearer(await self._token_for(key))
        token = self.client._fresh_token(self._admin)
        return bearer(token if isinstance(token, str | None) else await self.runtime.resolve(token))

    async def fetch(self, call: ApiCall) -> bytes:
        return b"".join([chunk async for chunk in self.stream(call, whole=True)])

    async def model(self, kind: type[M], call: ApiCall) -> M:
        try:
            return kind.model_validate_json(await self.fetch(call))
        except ValidationError:
            raise self._not_traforetto() from None

    async def get(self, kind: type[M], path: str, /, **query: Any) -> M:
        return await self.model(kind, ApiCall("GET", path, query))

    async def json(self, call: ApiCall) -> dict[str, Any]:
        body = await self.fetch(call)
        with suppress(ValueError):
            if isinstance(document := from_json(body), dict):
                return document
        raise self._not_traforetto()

    def _not_traforetto(self) -> errors.TraforettoError:
        return errors.TraforettoError(f"{self.base} did not answer as Traforetto does; check the URL")

    async def websocket_options(self, path: str) -> dict[str, Any]:
        """Arguments of `websockets`' `connect` for a route, with a token that may be good only once."""
        options = websocket_options(self.base + path, self.client._ca_file)
        return options | {"additional_headers": await self.auth_headers()}

    async def websocket(self, path: str) -> AbstractAsyncContextManager[WebSocket]:
        return self.runtime.websocket(await self.websocket_options(path))

    async def stream(self, call: ApiCall, *, whole: bool = False) -> AsyncGenerator[bytes, None]:
        """Yield the response's body. Unless it is read `whole`, a retry is possible only before its first byte."""
        window, warned = _RetryWindow(self.client.retry_seconds), False
        for attempt in count(1):
            headers = call.headers | await self.auth_headers()
            url, begun, retry_after = self._url_of(call), False, 0.0
            sent_at, delivered_before = time.monotonic(), call.delivery.possible
            held_seconds, lost = 0.0, False
            try:
                for _ in range(limits.MAX_PLACEMENT_HOPS + 2):
                    async with exchange(self.runtime, self._request(call, url, headers)) as response:
                        _controllers_seen.add(self.client.url)
                        if response.status < 300 and not whole:
                            async for chunk in response.chunks:
                                begun = True
                                yield chunk
                            return
                        body = await self._read(response)
                    location = _redirect_of(response)
                    if not location or self._sandbox_id:
                        break
                    # The token stays behind: the controller has sealed it into the query for that one worker.
                    url, headers = location, call.headers
                    call.delivery.possible = delivered_before
                if response.status < 300:
                    yield body
                    return
                error, retry_after = self._error_from(response, body), _retry_after(response)
                if error.code == "invalid_token" and "." not in headers.get("authorization", "."):
                    error.args = (f"{error}; if it is an API key, that belongs in TRAFORETTO_API_KEY",)
                # These two come before any work is done. A gateway's failure may come after it.
                untouched = response.status == 429 or error.code in ("no_capacity", "worker_unavailable")
                if untouched:
                    call.delivery.possible = delivered_before
                transient = retry_after > 0 or (error.code is None and response.status in (502, 503, 504))
                again = transient and (call.repeatable or untouched)
            except TransportError as failure:
                error = self._unreachable(url, failure)
                known = self._sandbox_id is not None or self.client.url in _controllers_seen
                safe = call.repeatable or failure.unsent
                again = known and safe and not begun and not _is_untrusted_certificate(failure)
                if not (failure.unsent or failure.timed_out):
                    held_seconds = time.monotonic() - sent_at
                lost = True
            pause = max(retry_after, backoff_seconds(attempt, 0.05, 1)) * random.uniform(1, 1.25)
            window.note_failure(held_seconds)
            if not (again and call.retry and window.allows(pause)):
                raise error
            if lost:
                await self._relocate()
            if call.query.get("wait"):
                # A service that is back then says so at once, and the caller's next poll has a window of its own.
                call = replace(call, query={**call.query, "wait": 0})
            if error.code == "no_capacity" and not warned:
                warned = True
                log.warning("waiting up to %g s for room: %s", self.client.retry_seconds, error)
            await self.runtime.sleep(pause)

    async def _token_for(self, key: str) -> str:
        async def trade(retry: bool) -> IssuedToken:
            call = ApiCall("POST", "/api/tokens", silence_seconds=30)
            hub = Transport(self.client._at_hub(key), self.runtime)
            try:
                return await hub.model(IssuedToken, call if retry else call.without_retries())
            except errors.TraforettoError as error:
                if error.code == "route_not_found":
                    raise errors.ConfigurationError(
                        f"{hub.base} is no hub; check TRAFORETTO_HUB_URL"
                    ) from None
                if error.code == "invalid_key" and not key:
                    raise errors.ConfigurationError("this hub needs a key; set TRAFORETTO_API_KEY") from None
                raise

        issued = await token_for(self.client._hub_url or "", key, trade)
        self.client._learn_url(issued.controller_url)
        return issued.token

    def _url_of(self, call: ApiCall) -> str:
        given = {name: value for name, value in call.query.items() if value is not None}
        query = urlencode(given, True, errors="surrogateescape")
        return self.base + call.path + (f"?{query}" if query else "")

    def _request(self, call: ApiCall, url: str, headers: dict[str, str]) -> Request:
        content = call.content() if callable(call.content) else call.content
        if len(url) > limits.REQUEST_HEAD_BYTES - limits.KIB:
            raise errors.InvalidRequestError("a path or a tag is far too long")
        return Request(
            call.method, url, headers, content, call.silence_seconds, self.client._ca_file, call.delivery
        )

    async def _read(self, response: Response) -> bytes:
        parts, size = [], 0
        async for chunk in response.chunks:
            parts.append(chunk)
            size += len(chunk)
            if size > _MAX_RESPONSE_BYTES:
                raise self._not_traforetto()
        return b"".join(parts)

    async def _relocate(self) -> None:
        """Ask the controller where the sandbox is now, which takes no token."""
        if self._sandbox_id is None:
            return
        url = f"{self.client.url}/sandboxes/{self._sandbox_id}"
        request = self._request(ApiCall("GET").without_retries(), url, {})
        with suppress(TransportError):
            async with exchange(self.runtime, request) as response:
                await self._read(response)
            # A 404 proves nothing: a new controller does not know a worker that is restarting too.
            self._sandbox_url = _redirect_of(response) or self._sandbox_url

    def _error_from(self, response: Response, body: bytes) -> errors.TraforettoError:
        error = errors._from_response(response.status, body)
        if error is None:
            kind = errors.UnavailableError if response.status >= 500 else errors.TraforettoError
            error = kind(f"{self.base} answered {response.status}, and not as Traforetto does; check the URL")
            error.status = response.status
        return error

    def _unreachable(self, url: str, failure: TransportError) -> errors.TraforettoError:
        if self.client._url_is_default and url.startswith(self.client.url) and failure.unsent:
            return errors.UnavailableError(
                f"nothing is listening at {self.client.url}; start a server with `traforetto dev`, "
                "set TRAFORETTO_URL to yours, or in Python use `with traforetto.local():`"
            )
        advice = (
            "; set TRAFORETTO_TLS_CA_FILE to the CA that signed it"
            if _is_untrusted_certificate(failure)
            else ""
        )
        return errors.UnavailableError(
            f"no answer from {origin_of(url)}: {str(failure) or 'it timed out'}{advice}"
        )


def _redirect_of(response: Response) -> str | None:
    location = response.headers.get("location", "")
    return location if response.status == 307 and location.startswith(("http:", "https:")) else None


def _retry_after(response: Response) -> float:
    seconds = response.headers.get("retry-after", "")
    return max(float(seconds), 0.01) if seconds.isascii() and seconds.isdigit() else 0


def _is_untrusted_certificate(failure: BaseException | None) -> bool:
    import ssl

    while failure is not None and not isinstance(failure, ssl.SSLCertVerificationError):
        failure = failure.__cause__ or failure.__context__
    return failure is not None
