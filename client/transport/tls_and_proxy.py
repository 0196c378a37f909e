"""How an address is reached: the certificates to trust, and the proxy to go through."""

import ipaddress
import os
from base64 import b64encode
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from traforetto.errors import ConfigurationError

if TYPE_CHECKING:
    import ssl

CONNECT_SECONDS = 10


class Endpoint(NamedTuple):
    """A service or a proxy."""

    host: str
    port: int
    secure: bool
    authority: str
    login_headers: dict[str, str]  # for a proxy

    @classmethod
    def parse(cls, url: str, what: str) -> "Endpoint":
        with suppress(ValueError):
            parts = urlsplit(url)
            if parts.hostname and parts.scheme in ("http", "https"):
                login = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
                headers = (
                    {"proxy-authorization": f"Basic {b64encode(login).decode()}"} if parts.username else {}
                )
                secure, authority = parts.scheme == "https", parts.netloc.rpartition("@")[2]
                return cls(parts.hostname, parts.port or (443 if secure else 80), secure, authority, headers)
        # The URL is not shown, as it may hold a password.
        raise ConfigurationError(
            f"the address of {what} must look like http://HOST:PORT or https://HOST:PORT"
        )


@cache
def tls_context(ca_file: str | None) -> "ssl.SSLContext":
    """Trust this file, or else SSL_CERT_FILE, SSL_CERT_DIR or certifi's bundle, as httpx does."""
    import ssl

    import certifi

    file, directory = ca_file or os.environ.get("SSL_CERT_FILE"), os.environ.get("SSL_CERT_DIR")
    try:
        if directory and not file:
            return ssl.create_default_context(capath=directory)
        return ssl.create_default_context(cafile=file or certifi.where())
    except OSError as error:
        raise ConfigurationError(f"cannot load the CA file {file}: {error}") from None


def websocket_options(url: str, ca_file: str | None) -> dict[str, Any]:
    return {
        "uri": "ws" + url.removeprefix("http"),
        "ssl": tls_context(ca_file) if url.startswith("https:") else None,
        "proxy": proxy_for(url),
        "compression": None,
        "max_size": 16 << 20,
        "open_timeout": CONNECT_SECONDS,
        # A reader that is slow on purpose would see the reply to its ping too late.
        "ping_interval": None,
        "close_timeout": 0.25,
    }


def proxy_for(url: str) -> str | None:
    parts = urlsplit(url)
    with suppress(ValueError):
        if parts.hostname == "localhost" or ipaddress.ip_address(parts.hostname or "").is_loopback:
            return None
    from urllib.request import getproxies, proxy_bypass  # slow to load

    proxies = getproxies()
    proxy = proxies.get(parts.scheme) or proxies.get("all")
    if not proxy or proxy_bypass(parts.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
