"""An HTTP proxy on the guest's loopback, served by the worker over SSH's remote forwarding."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import asyncssh

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.backoff import backoff_seconds
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.relay.plan import MAX_CONNECTIONS, MAX_LOOK_UPS, PROXY_PORT
from traforetto.worker.egress.dialer import Dialer
from traforetto.worker.egress.gateway import EgressGateway
from traforetto.worker.egress.request import GuestRequest, ProxyError, read_request
from traforetto.worker.egress.upstream import UpstreamError
from traforetto.worker.ssh.pipe import Pipe
from traforetto.worker.ssh.pool import Connection, SshPool

_PROXY_URL = f"http://127.0.0.1:{PROXY_PORT}"
PROXY_ENV = {
    **dict.fromkeys(("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"), _PROXY_URL),
    **dict.fromkeys(("NO_PROXY", "no_proxy"), "localhost,127.0.0.1,::1"),
    "NODE_USE_ENV_PROXY": "1",
}
# Twice what a guest's relay keeps open, since old connections take a moment to end while it opens new ones.
_CONNECTIONS_PER_GUEST = 2 * (MAX_CONNECTIONS + MAX_LOOK_UPS)
_HEAD_SECONDS = 30
_HALF_CLOSED_SECONDS = 300
_WINDOW_BYTES = 64 * limits.KIB
_CONNECTION_COST_BYTES = 128 * limits.KIB  # opening one takes about as long as moving this
_BROKEN = (asyncssh.Error, ApiError, OSError, RuntimeError)  # the last is uvloop's word for a closed socket


class _GuestConnection(Pipe):
    def __init__(self, ssh: SshPool, on_open: Callable[[Pipe], None]) -> None:
        super().__init__(ssh, _WINDOW_BYTES)
        self._on_open = on_open

    def session_started(self) -> None:
        self._on_open(self)


class EgressProxy:
    def __init__(self, dialer: Dialer, tasks: Tasks) -> None:
        self._dialer = dialer
        self._tasks = tasks

    def new_gateway(self) -> EgressGateway:
        return EgressGateway(bool(self._dialer.exemptions))

    async def attach(self, gateway: EgressGateway, ssh: SshPool, connection: Connection) -> None:
        """Serve the proxy's port in the guest over this connection."""
        open_now: set[Pipe] = set()

        def admit(host: str, port: int) -> Pipe:
            if len(open_now) >= _CONNECTIONS_PER_GUEST:
                raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, "too many connections")
            open_now.add(guest := _GuestConnection(ssh, accepted))
            return guest

        def accepted(guest: Pipe) -> None:
            serving = self._tasks.spawn(self._serve(guest, gateway, ssh.budget), detached=True)
            serving.add_done_callback(lambda _: open_now.discard(guest))

        async def listen() -> bool:
            with suppress(asyncssh.ChannelListenError):
                await connection.create_server(admit, "127.0.0.1", PROXY_PORT, window=_WINDOW_BYTES)
                return True
            return False

        async def keep_trying() -> None:
            failures = 0
            while not connection.is_closed():
                failures += 1
                await asyncio.sleep(backoff_seconds(failures, 0.01, 5))
                with suppress(asyncssh.Error, OSError):
                    if await listen():
                        return

        # The guest's end of the last connection may hold the port for a moment yet.
        if not await listen():
            await asyncio.wait([self._tasks.spawn(keep_trying(), detached=True)], timeout=0.5)
        if not gateway.is_as_at_boot:
            await gateway.tell_guest(connection, anew=True)
        elif gateway.has_policy:  # an earlier worker may have told it otherwise
            self._tasks.spawn(gateway.tell_guest(connection, anew=True), detached=True)

    def close(self) -> None:
        self._dialer.close()

    async def _serve(self, guest: Pipe, gateway: EgressGateway, budget: ClientBudget) -> None:
        try:
            async with asyncio.timeout(_HEAD_SECONDS):
                await budget.pacer.stream_turn(_CONNECTION_COST_BYTES)
                request = await read_request(guest)
                if request.method == b"RESOLVE":
                    records = await self._dialer.records(request.host, request.port, gateway, budget)
                    await guest.write(b"HTTP/1.1 200 OK\r\n\r\n" + " ".join(records).encode())
                    return
            if request.method == b"REFUSED":
                gateway.check(request.host, request.port)
                raise gateway.refuse(request.host, request.port, "not_public")
            await self._carry(guest, request, gateway, budget)
        except ProxyError as error:
            await guest.write(error.response)
        except _BROKEN:
            pass
        finally:
            guest.close()

    async def _carry(
        self, guest: Pipe, request: GuestRequest, gateway: EgressGateway, budget: ClientBudget
    ) -> None:
        serving, relays, remote = asyncio.current_task(), list[asyncio.Task[None]](), None

        def end() -> None:
            """Cut the connection, so that not even what waits in a buffer gets through."""
            guest.abort()
            if remote is not None:
                remote.writer.transport.abort()
            if serving is not None:
                serving.cancel()

        with gateway.tracking(request.host, request.port, end):
            try:
                async with asyncio.timeout(_HEAD_SECONDS):
                    remote = await self._dialer.connect(request, gateway, budget)
            except UpstreamError:
                gateway.note_refusal(request.host, request.port, "upstream")
                raise
            try:
                if not remote.request_sent:
                    remote.writer.write((request.forwarded_head or b"") + request.early)
                if request.forwarded_head is None:
                    await guest.write(b"HTTP/1.1 200 Connection established\r\n\r\n")
                if not remote.request_sent:
                    relays.append(self._tasks.spawn(_outward(guest, remote.writer)))
                relays.append(self._tasks.spawn(_inward(remote.reader, guest)))
                relays.append(closed := self._tasks.spawn(guest.until_closed()))
                await asyncio.wait(relays[-2:], return_when=asyncio.FIRST_COMPLETED)
                # The other direction may still have something to deliver.
                await asyncio.wait(relays[:1], timeout=1 if closed.done() else _HALF_CLOSED_SECONDS)
            finally:
                for relay in relays:
                    relay.cancel()
                remote.writer.close()


async def _outward(guest: Pipe, remote: asyncio.StreamWriter) -> None:
    with suppress(*_BROKEN):
        while data := await guest.read():
            remote.write(data)
            await remote.drain()
        remote.write_eof()


async def _inward(remote: asyncio.StreamReader, guest: Pipe) -> None:
    with suppress(*_BROKEN):
        while (data := await remote.read(guest.step_bytes)) and await guest.write(data):
            pass
    with suppress(*_BROKEN):
        guest.end_output()
