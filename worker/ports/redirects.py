"""Rewrites the Location of a guest's redirect, so that it stays under the port's URL prefix."""

import re
from urllib.parse import urlsplit

from traforetto.common.auth.origins import is_loopback
from traforetto.common.http.proxy.upstream import url_safe
from traforetto.worker.ports.address import PortAddress

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(.*)")


def target_in_guest(location: bytes, address: PortAddress, public_host: bytes) -> bytes | None:
    """Where a Location points, from the guest's root and unable to climb out of it. None for another site."""
    found = _URL.fullmatch(url_safe(location).decode())
    assert found is not None
    scheme, authority, path, rest = found.groups()
    if scheme or authority:
        if (scheme or "http:").lower() not in ("http:", "https:", "ws:", "wss:") or not authority:
            return None
        is_public_host = authority[2:].lower() == public_host.decode("latin-1").lower()
        if not is_public_host and not is_guests_own(authority, address.port):
            return None
        path = path or "/"
    path, current = path.replace("\\", "/"), address.target.decode().partition("?")[0]
    if not path.startswith("/"):
        path = current.rpartition("/")[0] + "/" + path if path else current
    elif f"{path}/".startswith(f"{address.prefix.decode()}/"):
        path = path[len(address.prefix) :]  # the server has heeded X-Forwarded-Prefix
    return (_without_dot_segments(path) + rest).encode()


def is_guests_own(authority: str, guest_port: int) -> bool:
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
