"""An HTTP proxy on the guest's loopback, served by the worker over SSH's remote forwarding."""

import asyncio
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from ipaddress import ip_address
from urllib.parse import urlsplit

import asyncssh
import psutil

from traforetto.common import limits
from traforetto.common.models import AllowList
from traforetto.common.tasks import Tasks
from traforetto.worker.egress.rules import Address, address_allowed, name_allowed, parse_exemption
from traforetto.worker.records import NetworkPolicy

PROXY_PORT = 3128
PROXY_ENV = {
    **dict.fromkeys(
        ("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"), f"http://127.0.0.1:{PROXY_PORT}"
    ),
    **dict.fromkeys(("NO_PROXY", "no_proxy"), "localhost,127.0.0.1,::1"),
    "NODE_USE_ENV_PROXY": "1",
}
CONNECTIONS_PER_GUEST = 128
_HEAD_SECONDS = 30
_CONNECT_SECONDS = 10
_HALF_CLOSED_SECONDS = 300
_WINDOW_BYTES = 256 * limits.KIB
_HOP_HEADERS = (b"connection:", b"keep-alive:", b"proxy-", b"host:")

_Reader = asyncssh.SSHReader[bytes] | asyncio.StreamReader
_Writer = asyncssh.SSHWriter[bytes] | asyncio.StreamWriter


class _Refused(Exception):
    def __init__(self, status: bytes, reason: str) -> None:
        body = f"traforetto: {reason}\n".encode()
        self.answer = b"HTTP/1.1 %b\r\nconnection: close\r\ncontent-length: %d\r\n\r\n%b" % (
            status,
            len(body),
            body,
        )


class Egress:
    def __init__(self, exemptions: list[str], tasks: Tasks) -> None:
        self._exemptions = [parse_exemption(text) for text in exemptions]
        self._tasks = tasks
        # Threads of its own, so that a guest's slow look-ups hold up none of the worker's other work.
        self._resolvers = ThreadPoolExecutor(16, "egress-dns")

    async def attach(
        self, connection: asyncssh.SSHClientConnection, policy: Callable[[], NetworkPolicy]
    ) -> None:
        open_now: set[asyncio.Task[None]] = set()

        def accepted(reader: asyncssh.SSHReader[bytes], writer: asyncssh.SSHWriter[bytes]) -> None:
            task = self._tasks.spawn(self._serve(reader, writer, policy()), detached=True)
            open_now.add(task)
            task.add_done_callback(open_now.discard)

        def admit(
            host: str, port: int
        ) -> Callable[[asyncssh.SSHReader[bytes], asyncssh.SSHWriter[bytes]], None]:
            if len(open_now) >= CONNECTIONS_PER_GUEST:
                raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, "too many connections")
            return accepted

        async def listen() -> bool:
            with suppress(asyncssh.ChannelListenError):
                await connection.start_server(admit, "127.0.0.1", PROXY_PORT, window=_WINDOW_BYTES)
                return True
            return False

        async def keep_trying() -> None:
            pause = 0.01
            while not connection.is_closed():
                await asyncio.sleep(pause)
                pause = min(pause * 2, 5)
                with suppress(asyncssh.Error, OSError):
                    if await listen():
                        return

        # The guest's end of the last connection may hold the port for a moment yet.
        if not await listen():
            await asyncio.wait([self._tasks.spawn(keep_trying(), detached=True)], timeout=0.5)

    def close(self) -> None:
        self._resolvers.shutdown(wait=False, cancel_futures=True)

    async def _serve(
        self, reader: asyncssh.SSHReader[bytes], writer: asyncssh.SSHWriter[bytes], policy: NetworkPolicy
    ) -> None:
        try:
            async with asyncio.timeout(_HEAD_SECONDS):
                host, port, forwarded_head = _parse(await reader.readuntil(b"\r\n\r\n"))
                far_reader, far_writer = await self._connect(host, port, policy)
            relays = []
            try:
                if forwarded_head is None:
                    writer.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
                else:
                    far_writer.write(forwarded_head)
                for source, sink in ((reader, far_writer), (far_reader, writer)):
                    relays.append(self._tasks.spawn(_relay(source, sink)))
                relays.append(closed := self._tasks.spawn(writer.channel.wait_closed()))
                await asyncio.wait(relays[1:], return_when=asyncio.FIRST_COMPLETED)
                # The other direction may still have something to deliver.
                await asyncio.wait(relays[:1], timeout=1 if closed.done() else _HALF_CLOSED_SECONDS)
            finally:
                for relay in relays:
                    relay.cancel()
                far_writer.close()
        except _Refused as refusal:
            with suppress(OSError):
                writer.write(refusal.answer)
        except (asyncssh.Error, OSError, asyncio.IncompleteReadError):
            pass
        finally:
            writer.close()

    async def _connect(
        self, host: str, port: int, policy: NetworkPolicy
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        # Names are judged before they are looked up: a look-up can itself carry data out.
        if policy == "none" or (isinstance(policy, AllowList) and not name_allowed(host, policy.allow)):
            raise _Refused(b"403 Forbidden", f"this sandbox's network policy does not allow {host}")
        try:
            found, own = await asyncio.get_running_loop().run_in_executor(
                self._resolvers, partial(_look_up, host)
            )
        except (OSError, ValueError):
            raise _Refused(b"502 Bad Gateway", f"cannot resolve {host}") from None
        allowed = [address for address in found if address_allowed(address, port, self._exemptions, own)]
        if not allowed:
            raise _Refused(
                b"403 Forbidden", f"{host} is not a public address; the operator can set egress_allow"
            )
        for address in allowed:
            with suppress(OSError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    return await asyncio.open_connection(str(address), port)
        raise _Refused(b"502 Bad Gateway", f"cannot connect to {host}:{port}")


def _look_up(host: str) -> tuple[list[Address], set[Address]]:
    found = [ip_address(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    own = {
        ip_address(entry.address.partition("%")[0])
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    }
    return found, own


def _parse(head: bytes) -> tuple[str, int, bytes | None]:
    """The destination, and for plain HTTP the head to send there."""
    request_line, *headers = head.removesuffix(b"\r\n\r\n").split(b"\r\n")
    try:
        method, target, version = request_line.decode("ascii").split(" ")
        url = urlsplit(f"//{target}" if method == "CONNECT" else target)
        host, port = url.hostname, url.port
        if not host or "\0" in host or (method != "CONNECT" and url.scheme != "http"):
            raise ValueError
    except ValueError:
        raise _Refused(b"400 Bad Request", "this is an HTTP proxy; send CONNECT or an http:// URL") from None
    if method == "CONNECT":
        return host, port or 443, None
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    kept = [header for header in headers if not header.lower().startswith(_HOP_HEADERS)]
    # One request to a connection, or the next could be for a host that nobody judged.
    ours = [f"{method} {path} {version}", f"Host: {url.netloc.rpartition('@')[2]}", "Connection: close"]
    return host, port or 80, b"\r\n".join([*(line.encode() for line in ours), *kept, b"", b""])


async def _relay(source: _Reader, sink: _Writer) -> None:
    with suppress(asyncssh.Error, OSError, RuntimeError):  # uvloop's word for a closed socket
        while data := await source.read(_WINDOW_BYTES):
            sink.write(data)
            await sink.drain()
        sink.write_eof()
