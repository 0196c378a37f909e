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
from traforetto.common.errors import ApiError
from traforetto.common.models import AllowList
from traforetto.common.tasks import Tasks
from traforetto.worker.egress.rules import Address, address_allowed, name_allowed, parse_exemption
from traforetto.worker.ports.pipe import Pipe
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
_BROKEN = (asyncssh.Error, ApiError, OSError, RuntimeError)  # the last is uvloop's word for a closed socket


class _Caller(Pipe):
    def __init__(self, on_open: Callable[[Pipe], None]) -> None:
        super().__init__()
        self._on_open = on_open

    def session_started(self) -> None:
        self._on_open(self)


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

        def admit(host: str, port: int) -> Pipe:
            if len(open_now) >= CONNECTIONS_PER_GUEST:
                raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, "too many connections")
            return _Caller(accepted)

        def accepted(guest: Pipe) -> None:
            task = self._tasks.spawn(self._serve(guest, policy()), detached=True)
            open_now.add(task)
            task.add_done_callback(open_now.discard)

        async def listen() -> bool:
            with suppress(asyncssh.ChannelListenError):
                await connection.create_server(admit, "127.0.0.1", PROXY_PORT, window=_WINDOW_BYTES)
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

    async def _serve(self, guest: Pipe, policy: NetworkPolicy) -> None:
        try:
            async with asyncio.timeout(_HEAD_SECONDS):
                head, early = await _read_head(guest)
                host, port, forwarded_head = _parse(head)
                far_reader, far_writer = await self._connect(host, port, policy)
            relays = []
            try:
                far_writer.write((forwarded_head or b"") + early)
                if forwarded_head is None:
                    await guest.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
                for side in (_outward(guest, far_writer), _inward(far_reader, guest)):
                    relays.append(self._tasks.spawn(side))
                relays.append(closed := self._tasks.spawn(guest.until_closed()))
                await asyncio.wait(relays[1:], return_when=asyncio.FIRST_COMPLETED)
                # The other direction may still have something to deliver.
                await asyncio.wait(relays[:1], timeout=1 if closed.done() else _HALF_CLOSED_SECONDS)
            finally:
                for relay in relays:
                    relay.cancel()
                far_writer.close()
        except _Refused as refusal:
            await guest.write(refusal.answer)
        except _BROKEN:
            pass
        finally:
            guest.close()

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
    request_line, *headers = head.split(b"\r\n")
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


async def _read_head(guest: Pipe) -> tuple[bytes, bytes]:
    """The request's head, and what came behind it."""
    received = bytearray()
    while len(received) <= limits.REQUEST_HEAD_BYTES and (data := await guest.read()):
        searched = max(len(received) - 3, 0)
        received += data
        if (end := received.find(b"\r\n\r\n", searched)) >= 0:
            return bytes(received[:end]), bytes(received[end + 4 :])
    raise _Refused(b"400 Bad Request", "the request's head is cut short, or too long")


async def _outward(guest: Pipe, far: asyncio.StreamWriter) -> None:
    with suppress(*_BROKEN):
        while data := await guest.read():
            far.write(data)
            await far.drain()
        far.write_eof()


async def _inward(far: asyncio.StreamReader, guest: Pipe) -> None:
    with suppress(*_BROKEN):
        while (data := await far.read(_WINDOW_BYTES)) and await guest.write(data):
            pass
        guest.end_output()
