"""Serves one TCP connection from a WireGuard peer: to a port of the guest, or on port 22 to the worker's SSH server."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import TYPE_CHECKING

import asyncssh
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from traforetto.common.api.errors import ApiError
from traforetto.common.http.proxy.upstream import stall_timeout
from traforetto.common.tasks import Tasks, first_to_end
from traforetto.worker.ports.ssh_server import run_ssh
from traforetto.worker.ports.ssh_transport import SshTransport
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.ssh.pipe import dial
from traforetto.worker.ssh.pool import SshPool
from traforetto.worker.storage.sandbox_records import PeerRecord

if TYPE_CHECKING:
    from mitmproxy_rs import Stream

_SSH_PORT = 22
_STEP_BYTES = 64 * 1024


class _Connection:
    """Wraps a stream so that no read is cancelled: the library panics at a second read while one still waits."""

    def __init__(self, stream: "Stream") -> None:
        self._stream = stream
        self._reading: asyncio.Future[bytes] | None = None

    async def chunks(self) -> AsyncIterator[bytes]:
        while True:
            self._reading = self._reading or asyncio.ensure_future(self._stream.read(_STEP_BYTES))
            data = await asyncio.shield(self._reading)
            self._reading = None
            if not data:
                return
            yield data

    async def send(self, data: bytes) -> None:
        for start in range(0, len(data), _STEP_BYTES):
            self._stream.write(data[start : start + _STEP_BYTES])
            await self._stream.drain()

    def end_output(self) -> None:
        self._stream.write_eof()  # type: ignore[no-untyped-call]

    async def drain(self) -> None:
        """End our side, and wait for the peer's. The library holds the connection until then, so it still counts."""
        with suppress(OSError):
            self.end_output()
        async for _ in self.chunks():
            pass


async def drain(stream: "Stream") -> None:
    """Discard a UDP stream, since only TCP reaches the guest."""
    while await stream.read(_STEP_BYTES):
        pass


async def serve_connection(
    stream: "Stream", lifecycle: Lifecycle, peer: PeerRecord, tasks: Tasks, stall_seconds: float
) -> None:
    connection, (address, port) = _Connection(stream), stream.get_extra_info("sockname")[:2]
    with suppress(ApiError, OSError):
        if address == peer.sandbox_address and not lifecycle.sandbox.gone:
            with lifecycle.sandbox.streams.held():
                async with lifecycle.use() as sandbox:
                    if port == _SSH_PORT:
                        transport = SshTransport(connection.chunks(), connection.send, sandbox.budget.pacer)
                        await sandbox.guest.ssh.primary()
                        await run_ssh(transport, sandbox, tasks, _host_key_of(peer))
                    else:
                        await _join(connection, sandbox.guest.ssh, port, stall_seconds)
    await connection.drain()


async def _join(connection: _Connection, ssh: SshPool, port: int, stall_seconds: float) -> None:
    peer_ended, sent_bytes = asyncio.Event(), 0

    async def to_guest() -> None:
        async for data in connection.chunks():
            async with stall_timeout(port, stall_seconds):
                await pipe.write(data)
        pipe.end_output()
        peer_ended.set()
        # The library does not tell a reset from half a close, and a silent guest must not hold the sandbox awake.
        while True:
            moved = sent_bytes
            await asyncio.sleep(stall_seconds)
            if moved == sent_bytes:
                return

    async def from_guest() -> None:
        nonlocal sent_bytes
        while data := await pipe.read():
            async with stall_timeout(port, stall_seconds):
                await connection.send(data)
            sent_bytes += len(data)
        connection.end_output()
        await first_to_end(peer_ended.wait(), pipe.until_closed())

    pipe = await dial(ssh, port)
    try:
        await first_to_end(from_guest(), to_guest())
        async with stall_timeout(port, stall_seconds):
            await pipe.finish()
    finally:
        pipe.abort()


def _host_key_of(peer: PeerRecord) -> asyncssh.SSHKey:
    """An SSH host key that is the same after a restart, since a stock client remembers it."""
    key = Ed25519PrivateKey.from_private_bytes(
        hashlib.sha256(b"ssh " + peer.worker_private_key.encode()).digest()
    )
    form = (serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption())
    return asyncssh.import_private_key(key.private_bytes(*form))
