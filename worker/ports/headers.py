"""Which headers pass between a client and a guest, and which are added."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import jwt
from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.common.http.responses import Headers
from traforetto.worker.ports.address import PortAddress
from traforetto.worker.ports.cookies import cookie_for_client, cookies_for_guest
from traforetto.worker.ports.redirects import target_in_guest

HOP_BY_HOP = rb"connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings"
FOR_A_PROXY_IN_FRONT = rb"x-accel-(?!buffering).*|x-sendfile|x-lighttpd-send-file|x-reproxy-url"
_NOT_FOR_GUEST = re.compile(
    HOP_BY_HOP
    + rb"|host|content-length|expect|referer|ping-from|forwarded|x-forwarded-.*|x-real-ip"
    + rb"|x-original-ur[il]|x-traforetto-.*|sec-websocket-.*"
)
_NOT_FOR_CLIENT = re.compile(
    HOP_BY_HOP
    # The worker sets these itself.
    + rb"|date|x-request-id|access-control-.*|referrer-policy|sec-websocket-.*"
    # A browser applies these to the whole origin or host.
    + rb"|accept-ch|alt-svc|clear-site-data|critical-ch|expect-ct|nel|origin-agent-cluster|public-key-pins.*"
    + rb"|report-to|sec(ure)?-session-.*|service-worker-allowed|set-cookie2|set-login"
    + rb"|strict-transport-security|use-as-dictionary"
    # With these a browser refuses to load a page that has no origin, or that page's own files.
    + rb"|cross-origin-.*"
    + b"|"
    + FOR_A_PROXY_IN_FRONT
)
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
# Without allow-same-origin the page has no origin, so it shares nothing with the API or the console.
_SANDBOX = b"sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads allow-pointer-lock"


@dataclass(frozen=True)
class ProxyRequest:
    """One request's way to a port and back."""

    connection: HTTPConnection
    address: PortAddress
    timeout_seconds: float
    issuer: str
    sends_token: bool  # the client would take a token along to wherever it is redirected
    redirect_prefix: bytes

    def request_headers(self) -> Headers:
        address, scope = self.address, self.connection.scope
        headers = [(b"host", address.guest_host)]
        for name, value in end_to_end(scope["headers"], _NOT_FOR_GUEST):
            if name == b"cookie":
                value = cookies_for_guest(value, address)
            elif name == b"origin" and value == b"null":
                value = b"http://" + address.guest_host
            if (name == b"cookie" and not value) or (name == b"authorization" and self._is_ours(value)):
                continue
            headers.append((name, value))
        return [
            *headers,
            (b"x-forwarded-host", self._public_host),
            (b"x-forwarded-proto", b"https" if scope["scheme"] in ("https", "wss") else b"http"),
            (b"x-forwarded-prefix", address.prefix),
        ]

    def response_headers(self, from_guest: Iterable[tuple[bytes, bytes]]) -> Headers:
        headers = []
        for name, value in end_to_end(from_guest, _NOT_FOR_CLIENT):
            if name == b"set-cookie":
                value = cookie_for_client(value, self.address)
            elif name == b"location":
                value = self._location(value)
            elif name == b"www-authenticate" and not self.sends_token:
                continue  # a browser would ask for a password in the name of the API's origin
            headers.append((name, value))
        return headers + page_headers(self.connection)

    @property
    def _public_host(self) -> bytes:
        return self.connection.headers.get("host", "").encode("latin-1")

    def _is_ours(self, authorization: bytes) -> bool:
        """Even an expired token of ours is kept from the guest, whose own tokens pass."""
        try:
            token = authorization.split()[-1]
            return jwt.decode(token, options={"verify_signature": False}).get("iss") == self.issuer
        except (jwt.PyJWTError, IndexError, ValueError, RecursionError):
            return False

    def _location(self, location: bytes) -> bytes:
        target = target_in_guest(location, self.address, self._public_host)
        if target is not None:
            return self.redirect_prefix + target
        if self.sends_token:
            port, elsewhere = self.address.port, location[:500].decode("latin-1")
            message = (
                f"port {port} redirects to another site, which could get your token; go there without it"
            )
            raise ApiError("redirect_refused", message, port=port, location=elsewhere)
        return location


def page_headers(connection: HTTPConnection) -> Headers:
    """To a page with no origin even its own server is foreign. No cookie opens a port, so CORS can be open."""
    headers = [
        (b"content-security-policy", _SANDBOX),
        (b"referrer-policy", b"no-referrer"),
        (b"vary", b"origin"),
    ]
    if origin := connection.headers.get("origin"):
        headers += [
            (b"access-control-allow-origin", origin.encode("latin-1")),
            (b"access-control-allow-credentials", b"true"),
            (b"access-control-expose-headers", b"*"),
        ]
    return headers


def preflight_headers(connection: HTTPConnection) -> Headers:
    asked = dict(connection.scope["headers"])
    return [
        *page_headers(connection),
        (b"access-control-allow-methods", asked[b"access-control-request-method"]),
        (b"access-control-allow-headers", asked.get(b"access-control-request-headers", b"*")),
        (b"access-control-max-age", b"600"),
    ]


def end_to_end(
    headers: Iterable[tuple[bytes, bytes]], withheld: re.Pattern[bytes]
) -> Iterator[tuple[bytes, bytes]]:
    lowered = [(name.lower(), value) for name, value in headers]
    options = b",".join(value for name, value in lowered if name == b"connection")
    this_hop = {option.strip() for option in options.lower().split(b",")}
    for name, value in lowered:
        if name not in this_hop and not withheld.fullmatch(name) and not _CONTROL_CHARACTER.search(value):
            yield name, value
