"""The base class of SSH channels that carry a TCP stream: a guest's ports, its egress, and the bridge to a pod."""

import asyncio

import asyncssh
from asyncssh.channel import SSHChannel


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
