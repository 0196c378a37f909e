"""Header rules for previews. A preview has an origin of its own, so nearly all headers pass as they are."""

from urllib.parse import urlsplit, urlunsplit

from traforetto.common.http.proxy.headers import headers_for_guest
from traforetto.common.http.proxy.upstream import ProxyRequest
from traforetto.common.http.responses import Headers
from traforetto.worker.ports.headers import without_our_token
from traforetto.worker.ports.redirects import is_guests_own
from traforetto.worker.settings import WorkerSettings


def preview_request(
    target: bytes, given: Headers, scheme: str, port: int, settings: WorkerSettings
) -> ProxyRequest:
    headers = without_our_token(headers_for_guest(given, None, scheme), settings.jwt_issuer)
    host = dict(headers)[b"host"].decode("latin-1")

    def location_for(location: bytes) -> bytes:
        """Point a redirect at the preview, if the app named its own localhost port or mistook the scheme."""
        try:
            parts = urlsplit(location.decode("latin-1"))
        except ValueError:
            return location
        if parts.scheme == "http" and (parts.netloc == host or is_guests_own(f"//{parts.netloc}", port)):
            return urlunsplit(parts._replace(scheme=scheme, netloc=host)).encode("latin-1")
        return location

    def rewrite_response(given: Headers) -> Headers:
        headers = [(name, location_for(value) if name == b"location" else value) for name, value in given]
        if b"referrer-policy" not in dict(headers):
            headers.append((b"referrer-policy", b"same-origin"))  # the host's name is the secret
        return headers

    return ProxyRequest(port, target, headers, rewrite_response, settings.port_timeout_seconds)
