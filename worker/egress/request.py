"""Parses the request with which a guest opens a connection to the proxy."""

from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

import h11

from traforetto.common.api import limits
from traforetto.common.http.proxy.headers import HOP_BY_HOP
from traforetto.worker.ssh.pipe import Pipe

_NAMING_ONLY_A_HOST = (b"CONNECT", b"RESOLVE", b"REFUSED")
_MORE_FOLLOWS = (b"content-length", b"transfer-encoding", b"upgrade")


class ProxyError(Exception):
    def __init__(self, status: int, reason: str) -> None:
        body = f"traforetto: {reason}\n".encode()
        line = f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"
        self.response = f"{line}\r\nconnection: close\r\ncontent-length: {len(body)}\r\n\r\n".encode() + body


class GuestRequest(NamedTuple):
    method: bytes
    host: str
    port: int
    forwarded_head: bytes | None  # None for a CONNECT, and for a relay's questions
    early: bytes  # what came behind the head
    is_whole: bool = False  # it has no body, and asks for no other protocol


async def read_request(guest: Pipe) -> GuestRequest:
    http = h11.Connection(h11.SERVER, max_incomplete_event_size=limits.REQUEST_HEAD_BYTES)
    try:
        head, version = await _head(guest, http)
        target = head.target.decode("ascii")
        bare = head.method in _NAMING_ONLY_A_HOST
        url = urlsplit(f"//{target}" if bare else target)
        host, port = url.hostname, url.port
        if not host or (not bare and url.scheme != "http"):
            raise ValueError
    except (ValueError, h11.RemoteProtocolError):
        reason = "this is an HTTP proxy; send a whole head of up to 64 KiB, with CONNECT or an http:// URL"
        raise ProxyError(400, reason) from None
    early = http.trailing_data[0]
    if bare:
        return GuestRequest(head.method, host, port or 443, None, early)
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    lines = [
        b"%b %b HTTP/%b" % (head.method, path.encode(), version),
        b"Host: " + url.netloc.rpartition("@")[2].encode(),
        b"Connection: close",  # or the next request could be for a host that nobody judged
        *(b"%b: %b" % header for header in head.headers.raw_items() if _is_passed_on(header[0].lower())),
    ]
    is_whole = not any(name in _MORE_FOLLOWS for name, _ in head.headers)
    return GuestRequest(head.method, host, port or 80, b"\r\n".join([*lines, b"", b""]), early, is_whole)


async def _head(guest: Pipe, http: h11.Connection) -> tuple[h11.Request, bytes]:
    """Read the request's head, and return it with its version of HTTP."""
    first = b""
    while b"\n" not in first and len(first) <= limits.REQUEST_HEAD_BYTES and (data := await guest.read()):
        first += data
    line, newline, rest = first.partition(b"\n")
    # The target names the host, and many clients of CONNECT send no Host. h11 wants one of HTTP/1.1 only.
    if is_modern := line.rstrip().endswith(b" HTTP/1.1"):
        line = line.rstrip()[:-1] + b"0\r"
    http.receive_data(line + newline + rest)
    while (event := http.next_event()) is h11.NEED_DATA:
        http.receive_data(await guest.read())
    if not isinstance(event, h11.Request):
        raise ValueError
    return event, b"1.1" if is_modern else event.http_version


def _is_passed_on(name: bytes) -> bool:
    """What follows the head is relayed byte for byte, so the headers that frame it stay."""
    return name in _MORE_FOLLOWS or not (name == b"host" or HOP_BY_HOP.fullmatch(name))
