"""An SSH channel as a stream of bytes, and opening one to a guest's port."""

import asyncio
from typing import Any, cast

import asyncssh
from asyncssh.channel import SSHChannel

from traforetto.common.errors import ApiError
from traforetto.common.limits import KIB, MIB
from traforetto.worker.channel import PACKET_BYTES, guest_unreachable
from traforetto.worker.link import CONNECT_SECONDS, SSH_FAILURES, Link
from traforetto.worker.shell import answering_within

LOOPBACK = ("127.0.0.1", "::1")
_WINDOW_BYTES = 1 * MIB
_READ_BYTES = 256 * KIB


class Pipe(asyncssh.SSHTCPSession[bytes]):
    """asyncssh's own streams reopen the window on every read, so a slow reader makes them grow without end."""

    def __init__(self) -> None:
        self._input = bytearray()
        self._input_ended = False
        self._resuming = False
        self._changed = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    async def read(self, most: int = _READ_BYTES) -> bytes:
        """Empty at the end. Raises if the connection under the channel is lost before that."""
        while not self._input:
            self._resuming = True
            self._channel.resume_reading()
            self._resuming = False
            if self._input:
                break
            if self._input_ended:
                if self._connection.is_closed():
                    raise guest_unreachable("the connection to the guest was lost")
                return b""
            self._changed.clear()
            await self._changed.wait()
        data = bytes(self._input[:most])
        del self._input[:most]
        return data

    async def write(self, data: bytes, datatype: asyncssh.DataType = None) -> bool:
        """False if the other end no longer takes data."""
        if self._channel.is_closing():
            return False
        self._channel.write(data, datatype)
        await self._writable.wait()
        return True

    def end_output(self) -> None:
        self._channel.write_eof()

    async def until_closed(self) -> None:
        await self._channel.wait_closed()

    def close(self) -> None:
        """Once all that was written has gone out."""
        self._channel.close()

    async def finish(self) -> None:
        self.close()
        await self.until_closed()

    def abort(self) -> None:
        self._channel.abort()

    def connection_made(self, chan: SSHChannel[bytes]) -> None:
        self._channel = chan
        self._connection: Any = chan.get_extra_info("connection")

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        self._input += data
        if len(self._input) > _READ_BYTES and not self._resuming:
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


async def dial(link: Link, port: int) -> Pipe:
    """Connect to a port on the guest's own loopback."""
    async with answering_within(CONNECT_SECONDS):
        connection = await link.primary()
        for host in LOOPBACK:
            try:
                _, pipe = await connection.create_connection(
                    Pipe, host, port, window=_WINDOW_BYTES, max_pktsize=PACKET_BYTES
                )
            except SSH_FAILURES as error:
                if connection.is_closed() or not isinstance(error, asyncssh.ChannelOpenError):
                    raise guest_unreachable("the connection to the guest was lost") from None
                if error.code == asyncssh.OPEN_ADMINISTRATIVELY_PROHIBITED:
                    fix = "its SSH server forbids forwarding; set AllowTcpForwarding in the image"
                    raise ApiError(
                        502, "port_unreachable", f"cannot reach port {port} in the guest: {fix}", port=port
                    ) from None
            else:
                return cast(Pipe, pipe)
    message = f"nothing listens on port {port} in the guest; start a server there, on 127.0.0.1 or 0.0.0.0"
    raise ApiError(502, "port_unreachable", message, port=port)
