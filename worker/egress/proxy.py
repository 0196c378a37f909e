"""An HTTP proxy on the guest's loopback, served by the worker over SSH's remote forwarding."""

import asyncio
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import ip_address

import asyncssh
import psutil

from traforetto.common import limits
from traforetto.common.budgets import ClientBudget
from traforetto.common.errors import ApiError
from traforetto.common.models import AllowList
from traforetto.common.tasks import Tasks
from traforetto.worker.egress.request import Refused, read_request
from traforetto.worker.egress.rules import (
    Address,
    NetworkPolicy,
    address_allowed,
    name_allowed,
    parse_exemption,
)
from traforetto.worker.guest_io.link import Connection, Link
from traforetto.worker.guest_io.pipe import Pipe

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
_WINDOW_BYTES = 64 * limits.KIB
_CONNECTION_COST_BYTES = 128 * limits.KIB  # opening one takes about as long as moving this
_BROKEN = (asyncssh.Error, ApiError, OSError, RuntimeError)  # the last is uvloop's word for a closed socket


class _Caller(Pipe):
    def __init__(self, link: Link, on_open: Callable[[Pipe], None]) -> None:
        super().__init__(link, _WINDOW_BYTES)
        self._on_open = on_open

    def session_started(self) -> None:
        self._on_open(self)


class Gateway:
    """One guest's way out. It refuses all until it is given its policy, which it then keeps."""

    def __init__(self, egress: "Egress") -> None:
        self._egress = egress
        self._policy: NetworkPolicy | None = None

    @property
    def policy(self) -> NetworkPolicy:
        return self._policy or "none"

    def open(self, policy: NetworkPolicy) -> None:
        assert self._policy is None
        self._policy = policy

    async def attach(self, link: Link, connection: Connection) -> None:
        await self._egress.attach(link, connection, self)


class Egress:
    def __init__(self, exemptions: list[str], tasks: Tasks) -> None:
        self._exemptions = [parse_exemption(text) for text in exemptions]
        self._tasks = tasks
        # Threads of its own, so that a guest's slow look-ups hold up none of the worker's other work.
        self._resolvers = ThreadPoolExecutor(64, "egress-dns")

    async def attach(self, link: Link, connection: Connection, gateway: Gateway) -> None:
        open_now: set[Pipe] = set()

        def admit(host: str, port: int) -> Pipe:
            if len(open_now) >= CONNECTIONS_PER_GUEST:
                raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, "too many connections")
            open_now.add(guest := _Caller(link, accepted))
            return guest

        def accepted(guest: Pipe) -> None:
            serving = self._tasks.spawn(self._serve(guest, gateway.policy, link.budget), detached=True)
            serving.add_done_callback(lambda _: open_now.discard(guest))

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

    async def _serve(self, guest: Pipe, policy: NetworkPolicy, budget: ClientBudget) -> None:
        try:
            async with asyncio.timeout(_HEAD_SECONDS):
                await budget.pacer.stream_turn(_CONNECTION_COST_BYTES)
                host, port, forwarded_head, early = await read_request(guest)
                far_reader, far_writer = await self._connect(host, port, policy, budget)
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
        except Refused as refusal:
            await guest.write(refusal.answer)
        except _BROKEN:
            pass
        finally:
            guest.close()

    async def _connect(
        self, host: str, port: int, policy: NetworkPolicy, budget: ClientBudget
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        # Names are judged before they are looked up: a look-up can itself carry data out.
        if policy == "none" or (isinstance(policy, AllowList) and not name_allowed(host, policy.allow)):
            raise Refused(b"403 Forbidden", f"this sandbox's network policy does not allow {host}")
        try:
            found, own = await self._resolve(host, budget)
        except (OSError, ValueError):
            raise Refused(b"502 Bad Gateway", f"cannot resolve {host}") from None
        allowed = [address for address in found if address_allowed(address, port, self._exemptions, own)]
        if not allowed:
            raise Refused(
                b"403 Forbidden", f"{host} is not a public address; the operator can set egress_allow"
            )
        for address in allowed:
            with suppress(OSError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    return await asyncio.open_connection(str(address), port)
        raise Refused(b"502 Bad Gateway", f"cannot connect to {host}:{port}")

    async def _resolve(self, host: str, budget: ClientBudget) -> tuple[list[Address], set[Address]]:
        """A thread cannot be cancelled, so it counts against its client until it has really ended."""
        await budget.look_ups.acquire()
        looking = asyncio.get_running_loop().run_in_executor(self._resolvers, _look_up, host)
        looking.add_done_callback(lambda _: budget.look_ups.release())
        looking.add_done_callback(
            lambda done: done.cancelled() or done.exception()
        )  # its caller may have left
        return await asyncio.shield(looking)


def _look_up(host: str) -> tuple[list[Address], set[Address]]:
    found = [ip_address(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    own = {
        ip_address(entry.address.partition("%")[0])
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    }
    return found, own


async def _outward(guest: Pipe, far: asyncio.StreamWriter) -> None:
    with suppress(*_BROKEN):
        while data := await guest.read():
            far.write(data)
            await far.drain()
        far.write_eof()


async def _inward(far: asyncio.StreamReader, guest: Pipe) -> None:
    with suppress(*_BROKEN):
        while (data := await far.read(guest.step_bytes)) and await guest.write(data):
            pass
        guest.end_output()
