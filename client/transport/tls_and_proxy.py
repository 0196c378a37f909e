"""How an address is reached: the certificates to trust, and the proxy to go through."""

import ipaddress
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from traforetto.errors import ConfigurationError

if TYPE_CHECKING:
    import ssl

CONNECT_SECONDS = 10
KEEP_ALIVE_SECONDS = 60  # the services close a connection that has been idle for 75 s


@cache
def tls_context(ca_file: str | None) -> "ssl.SSLContext":
    import ssl

    import httpx

    try:
        return ssl.create_default_context(cafile=ca_file) if ca_file else httpx.create_ssl_context()
    except OSError as error:
        raise ConfigurationError(
            f"cannot load the CA file {ca_file or 'of SSL_CERT_FILE'}: {error}"
        ) from None


def transport_options(url: str, ca_file: str | None) -> dict[str, Any]:
    import httpx

    one_connection = httpx.Limits(max_connections=1, keepalive_expiry=KEEP_ALIVE_SECONDS)
    trust = tls_context(ca_file) if url.startswith("https:") else _unused_context()
    return {"verify": trust, "proxy": proxy_for(url), "limits": one_connection}


def socket_options(url: str, ca_file: str | None) -> dict[str, Any]:
    return {
        "uri": "ws" + url.removeprefix("http"),
        "ssl": tls_context(ca_file) if url.startswith("https:") else None,
        "proxy": proxy_for(url),
        "compression": None,
        "max_size": 16 << 20,
        "open_timeout": CONNECT_SECONDS,
        # A reader that is slow on purpose would see the answer to its ping too late.
        "ping_interval": None,
        "close_timeout": 0.25,
    }


@cache
def _unused_context() -> "ssl.SSLContext":
    """httpx wants one even for plain HTTP, and loading real certificates takes longer than a create."""
    import ssl

    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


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
