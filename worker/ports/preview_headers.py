"""Headers to and from a preview. It has an origin of its own, so nearly all pass as they are."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from urllib.parse import urlsplit, urlunsplit

from traforetto.common.http.responses import Headers
from traforetto.worker.ports.headers import FOR_A_PROXY_IN_FRONT, HOP_BY_HOP, ProxyRequest, end_to_end
from traforetto.worker.ports.redirects import is_guests_own

_NOT_FOR_GUEST = re.compile(
    HOP_BY_HOP
    + rb"|content-length|expect|forwarded|x-forwarded-.*|x-real-ip|x-traforetto-.*|sec-websocket-.*"
)
_NOT_FOR_CLIENT = re.compile(
    # Clear-Site-Data reaches the cookies of the whole domain, and so of other previews.
    HOP_BY_HOP + rb"|date|x-request-id|sec-websocket-.*|alt-svc|clear-site-data|" + FOR_A_PROXY_IN_FRONT
)
_COOKIE_DOMAIN = re.compile(rb";\s*domain\s*=[^;]*", re.IGNORECASE)


@dataclass(frozen=True)
class PreviewHeaders(ProxyRequest):
    scheme: str
    given: Headers

    def request_headers(self) -> Headers:
        headers = [
            (name, value)
            for name, value in end_to_end(self.given, _NOT_FOR_GUEST)
            if name != b"host" and not (name == b"authorization" and self._is_ours(value))
        ]
        forwarded = [(b"x-forwarded-host", self._public_host), (b"x-forwarded-proto", self.scheme.encode())]
        return [(b"host", self._public_host), *headers, *forwarded]

    def response_headers(self, from_guest: Iterable[tuple[bytes, bytes]]) -> Headers:
        headers = []
        for name, value in end_to_end(from_guest, _NOT_FOR_CLIENT):
            if name == b"set-cookie":
                value = _COOKIE_DOMAIN.sub(b"", value)
            elif name == b"location":
                value = self._location(value)
            headers.append((name, value))
        if all(name != b"referrer-policy" for name, _ in headers):
            headers.append((b"referrer-policy", b"same-origin"))  # the host's name is the secret
        return headers

    @property
    def _public_host(self) -> bytes:
        return next(value for name, value in self.given if name == b"host")

    def _location(self, location: bytes) -> bytes:
        """An app may name its own port on localhost, or take a proxy's plain HTTP for the visitor's."""
        host = self._public_host.decode("latin-1")
        try:
            parts = urlsplit(location.decode("latin-1"))
        except ValueError:
            return location
        if parts.scheme != "http" or not (
            parts.netloc == host or is_guests_own(f"//{parts.netloc}", self.address)
        ):
            return location
        return urlunsplit(parts._replace(scheme=self.scheme, netloc=host)).encode("latin-1")
