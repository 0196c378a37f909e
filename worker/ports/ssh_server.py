"""The SSH server for stock clients, already authenticated by a WebSocket or WireGuard. It relays all to the guest."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from functools import cache
from typing import Any

import asyncssh
from starlette.websockets import WebSocket

from traforetto.common.api.errors import ApiError
from traforetto.common.http.sockets import accepted_subprotocol, binary_messages, closing_with_reason
from traforetto.common.tasks import Tasks, first_to_end
from traforetto.worker.ports.ssh_session import SshSession
from traforetto.worker.ports.ssh_transport import SshTransport
from traforetto.worker.sandboxes.sandbox import Sandbox
from traforetto.worker.ssh.channel import PACKET_BYTES, guest_unreachable
from traforetto.worker.ssh.pipe import LOOPBACK, Pipe, dial

_LOGIN_SECONDS = 60
_MAX_CHANNELS = 128


async def serve_ssh(websocket: WebSocket, sandbox: Sandbox, tasks: Tasks) -> None:
    await sandbox.guest.ssh.primary()
    await websocket.accept(accepted_subprotocol(websocket))
    transport = SshTransport(binary_messages(websocket), websocket.send_bytes, sandbox.budget.pacer)
    async with closing_with_reason(websocket):
        await run_ssh(transport, sandbox, tasks, _host_key())


async def run_ssh(transport: SshTransport, sandbox: Sandbox, tasks: Tasks, host_key: asyncssh.SSHKey) -> None:
    async def watch_guest() -> None:
        await sandbox.guest.ssh.until_lost()
        raise guest_unreachable("the connection to the guest was lost; the sandbox may have been stopped")

    options = asyncssh.SSHServerConnectionOptions(
        server_factory=lambda: _Server(sandbox, transport, tasks),
        server_host_keys=[host_key],
        config=None,
        gss_host=None,
        x509_trusted_certs=None,
        compression_algs=["none"],
        kex_algs="-diffie-hellman-*-sha512,diffie-hellman-group-exchange-*",  # large groups stall the loop
        encoding=None,
        line_editor=False,
        agent_forwarding=False,
        login_timeout=_LOGIN_SECONDS,
        max_sessions=None,  # _MAX_CHANNELS is the limit
        max_pktsize=PACKET_BYTES,
    )
    connection = asyncssh.SSHServerConnection(asyncio.get_running_loop(), options)
    connection.connection_made(transport)
    try:
        await first_to_end(
            watch_guest(),
            transport.send_all(),
            sandbox.budget.pacer.metered(transport.receive_into, connection),
        )
    finally:
        connection.abort()


@cache
def _host_key() -> asyncssh.SSHKey:
    """A throwaway host key. SSH needs one, but the worker is known by its URL and TLS."""
    return asyncssh.generate_private_key("ssh-ed25519")


class _Server(asyncssh.SSHServer):
    def __init__(self, sandbox: Sandbox, transport: SshTransport, tasks: Tasks) -> None:
        self._sandbox = sandbox
        self._transport = transport
        self._tasks = tasks
        self._channels = 0
        self._forwards: set[asyncio.Task[None]] = set()
        self._lost = False

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        self._connection = conn

    def begin_auth(self, username: str) -> bool:
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        for forward in self._forwards:
            forward.cancel()

    def session_requested(self) -> tuple[asyncssh.SSHServerChannel[bytes], SshSession]:
        self._take_slot()
        session = SshSession(self._sandbox, self._transport, self._spawn)
        session.count_as_open()
        return self._connection.create_server_channel(None, window=session.window_bytes), session

    def connection_requested(self, dest_host: str, dest_port: int, orig_host: str, orig_port: int) -> Any:
        """Forward a port. It must never return True, which would make asyncssh connect from the worker."""
        if dest_host.lower() not in ("localhost", *LOOPBACK) or not 0 < dest_port < 65536:
            reason = "only ports on the sandbox's localhost can be forwarded"
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_ADMINISTRATIVELY_PROHIBITED, reason)
        self._take_slot()
        window = self._sandbox.guest.ssh.next_window()
        return self._connection.create_tcp_channel(window=window), self._forward(dest_port)

    async def _forward(self, port: int) -> Pipe:
        try:
            guest = await dial(self._sandbox.guest.ssh, port)
        except ApiError as error:
            self._release_slot()
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_CONNECT_FAILED, error.message) from None
        client = Pipe(self._sandbox.guest.ssh)
        forward = self._spawn(self._join(client, guest))
        self._forwards.add(forward)
        forward.add_done_callback(self._forwards.discard)
        forward.add_done_callback(lambda _: guest.abort())
        if self._lost:
            forward.cancel()
        return client

    async def _join(self, client: Pipe, guest: Pipe) -> None:
        async def one_way(source: Pipe, sink: Pipe) -> None:
            while data := await source.read():
                await self._transport.drained()
                await sink.write(data)
            sink.end_output()
            await source.until_closed()

        with suppress(ApiError):
            await first_to_end(one_way(client, guest), one_way(guest, client))
        await asyncio.gather(client.finish(), guest.finish())

    def _take_slot(self) -> None:
        if self._channels >= _MAX_CHANNELS:
            reason = f"this connection already has {_MAX_CHANNELS} channels; close some"
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, reason)
        try:
            self._sandbox.streams.take()
        except ApiError as error:
            raise asyncssh.ChannelOpenError(asyncssh.OPEN_RESOURCE_SHORTAGE, error.message) from None
        self._channels += 1

    def _release_slot(self, task: object = None) -> None:
        self._sandbox.streams.give_back()
        self._channels -= 1

    def _spawn(self, channel: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = self._tasks.spawn(channel)
        task.add_done_callback(self._release_slot)
        return task
