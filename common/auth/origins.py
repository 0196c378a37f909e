"""Checks Host and Origin in development mode, so that a web page cannot drive an API that asks for no token."""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

from traforetto.common.api.errors import ApiError


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower() == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _site(url: str) -> tuple[str, int] | None:
    """Host and port, with every name for loopback as one."""
    try:
        parts = urlsplit(url)
        host, port = parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)
    except ValueError:
        return None
    return ("localhost" if is_loopback(host) else host, port) if host else None


class OriginGuard:
    def __init__(self, listen_host: str, trusted_urls: Iterable[str]) -> None:
        self._loopback_listener = is_loopback(listen_host)
        self._sites: set[tuple[str, int]] = set()
        self._hosts = {"localhost"}
        self.trust(trusted_urls)

    def trust(self, urls: Iterable[str]) -> None:
        self._sites.update(filter(None, map(_site, urls)))
        self._hosts.update(host for host, _ in self._sites)

    def check(self, scheme: str, host: bytes, origin: bytes | None) -> None:
        own = _site(f"{'https' if scheme in ('https', 'wss') else 'http'}://{host.decode('latin-1')}")
        if self._loopback_listener and host and (own is None or own[0] not in self._hosts):
            raise ApiError(
                "foreign_host",
                "development mode refuses this Host; use 127.0.0.1, or set allowed_origins",
            )
        if origin is not None:
            site = _site(origin.decode("latin-1"))
            if site is None or (site != own and site not in self._sites):
                raise ApiError(
                    "foreign_origin", "development mode refuses this Origin; add it to allowed_origins"
                )
