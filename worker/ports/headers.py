"""Rewrites the headers of requests to a guest's port and of their responses, with their cookies and redirects.

Under /ports a guest's pages share the API's origin, and must be isolated from it and from other ports. A preview has
an origin of its own, so nearly all of its headers pass as they are.
"""

import re
from urllib.parse import urlsplit, urlunsplit

import jwt
from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.origins import is_loopback
from traforetto.common.http.proxy.headers import headers_for_guest, without
from traforetto.common.http.proxy.upstream import ProxyRequest, url_safe
from traforetto.common.http.requests import digest
from traforetto.common.http.responses import Headers
from traforetto.worker.ports.address import PortAddress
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
_KEPT_COOKIE_ATTRIBUTES = (b"expires", b"max-age", b"secure", b"httponly", b"samesite", b"partitioned")
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(.*)")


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

    headers = _without_our_token(_request_headers(connection, address), settings.jwt_issuer)
    return ProxyRequest(
        address.port, address.target, headers, rewrite_response, settings.port_timeout_seconds
    )


def preview_request(
    target: bytes, given: Headers, scheme: str, port: int, settings: WorkerSettings
) -> ProxyRequest:
    headers = _without_our_token(headers_for_guest(given, None, scheme), settings.jwt_issuer)
    host = dict(headers)[b"host"].decode("latin-1")

    def location_for(location: bytes) -> bytes:
        """Point a redirect at the preview, if the app named its own localhost port or mistook the scheme."""
        try:
            parts = urlsplit(location.decode("latin-1"))
        except ValueError:
            return location
        if parts.scheme == "http" and (parts.netloc == host or _is_guests_own(f"//{parts.netloc}", port)):
            return urlunsplit(parts._replace(scheme=scheme, netloc=host)).encode("latin-1")
        return location

    def rewrite_response(given: Headers) -> Headers:
        headers = [(name, location_for(value) if name == b"location" else value) for name, value in given]
        if b"referrer-policy" not in dict(headers):
            headers.append((b"referrer-policy", b"same-origin"))  # the host's name is the secret
        return headers

    return ProxyRequest(port, target, headers, rewrite_response, settings.port_timeout_seconds)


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


def _without_our_token(headers: Headers, issuer: str) -> Headers:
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


def cookies_for_guest(header: bytes, address: PortAddress) -> bytes:
    prefix = _cookie_prefix(address)
    pairs = (pair.strip() for pair in header.split(b";"))
    return b"; ".join(pair.removeprefix(prefix) for pair in pairs if pair.startswith(prefix))


def cookie_for_client(header: bytes, address: PortAddress) -> bytes:
    """A Set-Cookie under a name that is the port's own, for this host only and for no route of the API."""
    pair, *attributes = (part.strip() for part in header.split(b";"))
    parts = [_cookie_prefix(address) + pair]
    for attribute in attributes:
        name, _, value = (part.strip() for part in attribute.partition(b"="))
        if name.lower() in _KEPT_COOKIE_ATTRIBUTES:
            parts.append(attribute)
        elif name.lower() == b"path" and value.startswith(b"/"):
            path = value.removeprefix(address.prefix)
            # A cookie for the whole site outlives the grant that is in the prefix.
            parts.append(b"Path=" + (address.base if path in (b"", b"/") else address.prefix + path))
    return b"; ".join(parts)


def _cookie_prefix(address: PortAddress) -> bytes:
    """What a cookie's name starts with, so that each port sees only its own: all share the worker's host."""
    return b"tf%b_" % digest(b"%b%d" % (address.base, address.port))[:16].encode()


def target_in_guest(location: bytes, address: PortAddress, public_host: bytes) -> bytes | None:
    """Where a Location points, from the guest's root and unable to climb out of it. None for another site."""
    found = _URL.fullmatch(url_safe(location).decode())
    assert found is not None
    scheme, authority, path, rest = found.groups()
    if scheme or authority:
        if (scheme or "http:").lower() not in ("http:", "https:", "ws:", "wss:") or not authority:
            return None
        is_public_host = authority[2:].lower() == public_host.decode("latin-1").lower()
        if not is_public_host and not _is_guests_own(authority, address.port):
            return None
        path = path or "/"
    path, current = path.replace("\\", "/"), address.target.decode().partition("?")[0]
    if not path.startswith("/"):
        path = current.rpartition("/")[0] + "/" + path if path else current
    elif f"{path}/".startswith(f"{address.prefix.decode()}/"):
        path = path[len(address.prefix) :]  # the server has heeded X-Forwarded-Prefix
    return (_without_dot_segments(path) + rest).encode()


def _is_guests_own(authority: str, guest_port: int) -> bool:
    """Whether `//host:port` is the guest's own server, as seen from inside the guest."""
    try:
        parts = urlsplit(authority)
        host, port = parts.hostname or "", parts.port or 80
    except ValueError:
        return False
    return port == guest_port and (is_loopback(host) or host in ("0.0.0.0", "::"))


def _without_dot_segments(path: str) -> str:
    """Resolve `.` and `..`. Browsers take %2e for a dot, and proxies in front may take %2f for a slash."""
    kept: list[str] = []
    dots = ""
    for segment in path.split("/")[1:]:
        dots = segment.lower().replace("%2e", ".")
        if dots == "..":
            del kept[-1:]
        elif dots != "." and ".." not in re.split("%2f|%5c|;", dots):
            kept.append(segment)
    return "/" + "/".join([*kept, ""] if dots in (".", "..") else kept)
