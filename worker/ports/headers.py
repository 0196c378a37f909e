"""Header rules for /ports, where a guest's pages share the API's origin and must be isolated from it."""

import re

import jwt
from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.common.http.proxy.headers import headers_for_guest, without
from traforetto.common.http.proxy.upstream import ProxyRequest
from traforetto.common.http.responses import Headers
from traforetto.worker.ports.address import PortAddress
from traforetto.worker.ports.cookies import cookie_for_client, cookies_for_guest
from traforetto.worker.ports.redirects import target_in_guest
from traforetto.worker.settings import WorkerSettings

_NOT_FOR_GUEST = re.compile(rb"referer|ping-from|x-original-ur[il]")
_NOT_FOR_CLIENT = re.compile(
    # The worker sets these itself.
    rb"access-control-.*|referrer-policy"
    # A browser applies these to the whole origin or host.
    rb"|accept-ch|critical-ch|expect-ct|nel|origin-agent-cluster|public-key-pins.*"
    rb"|report-to|sec(ure)?-session-.*|service-worker-allowed|set-cookie2|set-login"
    rb"|strict-transport-security|use-as-dictionary"
    # With these a browser refuses to load a page that has no origin, or that page's own files.
    rb"|cross-origin-.*"
)
# Without allow-same-origin the page has no origin, so it shares nothing with the API or the console.
_SANDBOX = b"sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads allow-pointer-lock"


def port_request(
    connection: HTTPConnection,
    address: PortAddress,
    settings: WorkerSettings,
    sends_token: bool,
    prefix: bytes,
) -> ProxyRequest:
    """The request to proxy, with redirects put under `prefix`. A client that `sends_token` takes it along to those."""
    public_host, added = connection.headers.get("host", "").encode("latin-1"), page_headers(connection)

    def location_for(location: bytes) -> bytes:
        if (target := target_in_guest(location, address, public_host)) is not None:
            return prefix + target
        if sends_token:
            port, elsewhere = address.port, location[:500].decode("latin-1")
            message = (
                f"port {port} redirects to another site, which could get your token; go there without it"
            )
            raise ApiError("redirect_refused", message, port=port, location=elsewhere)
        return location

    def rewrite_response(given: Headers) -> Headers:
        headers = []
        for name, value in without(_NOT_FOR_CLIENT, given):
            if name == b"set-cookie":
                value = cookie_for_client(value, address)
            elif name == b"location":
                value = location_for(value)
            elif name == b"www-authenticate" and not sends_token:
                continue  # a browser would ask for a password in the name of the API's origin
            headers.append((name, value))
        return headers + added

    headers = without_our_token(_request_headers(connection, address), settings.jwt_issuer)
    return ProxyRequest(
        address.port, address.target, headers, rewrite_response, settings.port_timeout_seconds
    )


def _request_headers(connection: HTTPConnection, address: PortAddress) -> Headers:
    host = b"localhost:%d" % address.port  # development servers refuse any Host but their own
    given = without(_NOT_FOR_GUEST, connection.scope["headers"])
    headers = []
    for name, value in headers_for_guest(given, host, connection.scope["scheme"]):
        if name == b"cookie":
            value = cookies_for_guest(value, address)
        elif name == b"origin" and value == b"null":
            value = b"http://" + host
        if value or name != b"cookie":
            headers.append((name, value))
    return [*headers, (b"x-forwarded-prefix", address.prefix)]


def without_our_token(headers: Headers, issuer: str) -> Headers:
    """Drop an Authorization that holds a JWT of ours, even an expired one. The guest's own tokens pass."""

    def is_ours(authorization: bytes) -> bool:
        try:
            token = authorization.split()[-1]
            return jwt.decode(token, options={"verify_signature": False}).get("iss") == issuer
        except (jwt.PyJWTError, IndexError, ValueError, RecursionError):
            return False

    return [(name, value) for name, value in headers if not (name == b"authorization" and is_ours(value))]


def page_headers(connection: HTTPConnection) -> Headers:
    """Headers that take a page's origin away, and open CORS so that it can call its server. No cookie opens a port."""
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
