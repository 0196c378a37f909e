"""The headers that never pass between a client and a guest. Each user of the proxy withholds more of its own."""

import re
from collections.abc import Iterable

from traforetto.common.http.responses import Headers

HOP_BY_HOP = re.compile(
    rb"connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|http2-settings"
)
_NOT_FOR_GUEST = re.compile(
    # The proxy sets these itself.
    rb"host|content-length|expect|sec-websocket-.*"
    # A guest would believe these, and a client can forge them.
    rb"|forwarded|x-forwarded-.*|x-real-ip"
    # These hold our tokens.
    rb"|x-traforetto-.*"
)
_NOT_FOR_CLIENT = re.compile(
    # The service sets these itself.
    rb"date|x-request-id|sec-websocket-.*"
    # These reach past the guest's own origin: Clear-Site-Data clears the cookies of the whole domain.
    rb"|alt-svc|clear-site-data"
    # These would command a proxy in front of the service.
    rb"|x-accel-(?!buffering).*|x-sendfile|x-lighttpd-send-file|x-reproxy-url"
)
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_COOKIE_DOMAIN = re.compile(rb";\s*domain\s*=[^;]*", re.IGNORECASE)


def headers_for_guest(given: Headers, host: bytes | None, scheme: str) -> Headers:
    """A request's headers as the guest gets them. `host` replaces the Host that the client sent."""
    public_host = next((value for name, value in given if name == b"host"), b"")
    return [
        (b"host", host or public_host),
        *_end_to_end(given, _NOT_FOR_GUEST),
        (b"x-forwarded-host", public_host),
        (b"x-forwarded-proto", b"https" if scheme in ("https", "wss") else b"http"),
    ]


def headers_for_client(given: Iterable[tuple[bytes, bytes]]) -> Headers:
    """A response's headers as the client gets them, with each cookie held to the one host."""
    return [
        (name, _COOKIE_DOMAIN.sub(b"", value) if name == b"set-cookie" else value)
        for name, value in _end_to_end(given, _NOT_FOR_CLIENT)
    ]


def without(withheld: re.Pattern[bytes], headers: Headers) -> Headers:
    return [(name, value) for name, value in headers if not withheld.fullmatch(name)]


def _end_to_end(headers: Iterable[tuple[bytes, bytes]], withheld: re.Pattern[bytes]) -> Headers:
    lowered = [(name.lower(), value) for name, value in headers]
    options = b",".join(value for name, value in lowered if name == b"connection")
    this_hop = {option.strip() for option in options.lower().split(b",")}
    return [
        (name, value)
        for name, value in without(withheld, without(HOP_BY_HOP, lowered))
        if name not in this_hop and not _CONTROL_CHARACTER.search(value)
    ]
