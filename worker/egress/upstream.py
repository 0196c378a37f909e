"""Connects through the operator's own HTTP proxy, the `egress_proxy` setting."""

import asyncio
import base64
from typing import Annotated, NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit

from pydantic import AfterValidator, SecretStr

from traforetto.worker.egress.request import GuestRequest, ProxyError


class OutboundConnection(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    request_sent: bool = False  # and nothing more of the guest's may follow it


def _checked(url: SecretStr) -> SecretStr:
    text = url.get_secret_value().strip()
    if "://" not in text:
        text = f"http://{text}"
    try:
        parts = urlsplit(text)
        is_http = parts.scheme in ("http", "https")
        if not is_http or not parts.hostname or parts.port == 0 or parts.path.strip("/"):
            raise ValueError
    except ValueError:
        raise ValueError("must be a URL such as http://user:password@proxy.example:3128") from None
    return SecretStr(text)


ProxyUrl = Annotated[SecretStr, AfterValidator(_checked)]


class UpstreamProxy:
    def __init__(self, url: SecretStr, takes_names: bool) -> None:
        self.takes_names = takes_names
        parts = urlsplit(url.get_secret_value())
        self._tls = parts.scheme == "https"
        self._host, self._port = parts.hostname, parts.port or (443 if self._tls else 80)
        self._login = b""
        if parts.username is not None:
            secret = base64.b64encode(unquote_to_bytes(f"{parts.username}:{parts.password or ''}"))
            self._login = b"Proxy-Authorization: Basic %b\r\n" % secret

    async def connect(self, target: str, request: GuestRequest) -> OutboundConnection:
        authority = (f"[{target}]:{request.port}" if ":" in target else f"{target}:{request.port}").encode()
        reader, writer = await asyncio.open_connection(self._host, self._port, ssl=self._tls or None)
        try:
            # Many proxies allow CONNECT to port 443 only, and apt uses port 80.
            if self.takes_names and request.forwarded_head is not None and request.is_whole:
                method, _, rest = request.forwarded_head.partition(b" ")
                writer.write(b"%b http://%b%b%b\r\n" % (method, authority, rest[:-2], self._login))
                return OutboundConnection(reader, writer, request_sent=True)
            writer.write(b"CONNECT %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (authority, authority, self._login))
            try:
                status = int((await reader.readuntil(b"\r\n\r\n"))[9:12])
            except (EOFError, asyncio.LimitOverrunError, ValueError):
                raise ProxyError(502, "the operator's egress_proxy did not answer in HTTP") from None
            if status >= 500:
                raise ConnectionError  # another address may do
            if status // 100 != 2:
                raise UpstreamError(403, f"the operator's egress_proxy answered {status} for {request.host}")
        except BaseException:
            writer.close()
            raise
        return OutboundConnection(reader, writer)


class UpstreamError(ProxyError):
    """The operator's proxy refused the connection."""
