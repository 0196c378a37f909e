"""TCP streams into or out of a guest, carried on SSH channels: for its ports, its egress and the bridge to a pod."""

import asyncio
from typing import Any

import asyncssh
from asyncssh.channel import SSHChannel

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB, MIB
from traforetto.worker.ssh.channel import PACKET_BYTES, UNPACED_BYTES, guest_unreachable, until_sendable
from traforetto.worker.ssh.pool import CONNECT_SECONDS, SSH_FAILURES, SshPool

LOOPBACK = ("127.0.0.1", "::1")
_WINDOW_BYTES = 1 * MIB
_READ_BYTES = 256 * KIB


class PacedSession(asyncssh.SSHTCPSession[bytes]):
    """Buffers a channel's input, and holds back a fast sender in either direction.

    asyncssh's own streams reopen the window on every read, so a slow reader makes them grow without end.
    """

    _channel: SSHChannel[bytes]

    def __init__(self, window_bytes: int) -> None:
        self.window_bytes = window_bytes
        self._input = bytearray()
        self._input_ended = False
        self._resuming = False
        self._changed = asyncio.Event()
        self._writable = asyncio.Event()

    def _resume_input(self) -> None:
        """Take all that asyncssh holds. It reopens the window on resuming, so pausing sooner would pile data up."""
        self._resuming = True
        self._channel.resume_reading()
        self._resuming = False

    def connection_made(self, chan: SSHChannel[bytes]) -> None:
        self._channel = chan
        self._writable.set()

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._input += data
        if len(self._input) > self.window_bytes // 4 and not self._resuming:
            self._channel.pause_reading()
        self._changed.set()

    def eof_received(self) -> bool:
        self._input_ended = True
        self._changed.set()
        return True

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.eof_received()
        self._writable.set()


class Pipe(PacedSession):
    def __init__(self, ssh: SshPool, max_window_bytes: int = _WINDOW_BYTES) -> None:
        super().__init__(ssh.next_window(max_window_bytes))
        self.step_bytes = min(self.window_bytes, _READ_BYTES)
        self._ssh = ssh
        self._moved_bytes = 0

    async def read(self, max_bytes: int = _READ_BYTES) -> bytes:
        """Return the next bytes, or none at the end. Raises if the SSH connection is lost before the end."""
        while not self._input:
            self._resume_input()
            if self._input:
                break
            if self._input_ended:
                if self._connection.is_closed():
                    raise guest_unreachable("the connection to the guest was lost")
                return b""
            self._changed.clear()
            await self._changed.wait()
        max_bytes = min(max_bytes, self.step_bytes)
        await self._pace(min(max_bytes, len(self._input)))
        data = bytes(self._input[:max_bytes])
        del self._input[:max_bytes]
        return data

    async def write(self, data: bytes, datatype: asyncssh.DataType = None) -> bool:
        """Send data, and return False if the other end takes no more."""
        for start in range(0, len(data), self.step_bytes):
            await self._pace(min(len(data) - start, self.step_bytes))
            await until_sendable(self._connection)
            if self._channel.is_closing():
                return False
            self._channel.write(data[start : start + self.step_bytes], datatype)
            await self._writable.wait()
        return True

    def end_output(self) -> None:
        self._channel.write_eof()

    async def until_closed(self) -> None:
        await self._channel.wait_closed()

    def close(self) -> None:
        """Close the channel once all that was written has gone out."""
        self._channel.close()

    async def finish(self) -> None:
        self.close()
        await self.until_closed()

    def abort(self) -> None:
        self._channel.abort()

    def count_as_open(self) -> None:
        """Count this pipe before its channel opens, so that a burst of pipes does not all get large windows."""
        self._ssh.open_pipes.add(self)

    async def _pace(self, size: int) -> None:
        self._moved_bytes += size
        if self._moved_bytes > UNPACED_BYTES:
            await self._ssh.budget.pacer.stream_turn(size)

    def connection_made(self, chan: SSHChannel[bytes]) -> None:
        self.count_as_open()
        super().connection_made(chan)
        self._connection: Any = chan.get_extra_info("connection")

    def connection_lost(self, exc: Exception | None) -> None:
        self._ssh.open_pipes.discard(self)
        super().connection_lost(exc)


async def dial(ssh: SshPool, port: int) -> Pipe:
    """Connect to a port on the guest's own loopback."""
    async with ssh.responding_within(CONNECT_SECONDS):
        connection = await ssh.primary()
        for host in LOOPBACK:
            try:
                return await _connect(ssh, connection, host, port)
            except SSH_FAILURES as error:
                if connection.is_closed() or not isinstance(error, asyncssh.ChannelOpenError):
                    raise guest_unreachable("the connection to the guest was lost") from None
                if error.code == asyncssh.OPEN_ADMINISTRATIVELY_PROHIBITED:
                    fix = "its SSH server forbids forwarding; set AllowTcpForwarding in the image"
                    message = f"cannot reach port {port} in the guest: {fix}"
                    raise ApiError("port_unreachable", message, port=port) from None
    message = f"nothing listens on port {port} in the guest; start a server there, on 127.0.0.1 or 0.0.0.0"
    raise ApiError("port_unreachable", message, port=port)


async def _connect(ssh: SshPool, connection: asyncssh.SSHClientConnection, host: str, port: int) -> Pipe:
    pipe = Pipe(ssh)
    pipe.count_as_open()
    try:
        await connection.create_connection(
            lambda: pipe, host, port, window=pipe.window_bytes, max_pktsize=PACKET_BYTES
        )
    except BaseException:
        ssh.open_pipes.discard(pipe)
        raise
    return pipe
