"""One SSH session to a guest, read and written as a stream that ends when its command does."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import asyncssh

from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.fairness.pacing import Pacer
from traforetto.worker.ssh.asyncssh_internals import round_trip, unsent_bytes

WINDOW_BYTES = 2 * MIB
PACKET_BYTES = 256 * KIB
_CHUNK_BYTES = 128 * KIB
_UNSENT_BYTES = 3 * MIB  # the socket holds one more
UNPACED_BYTES = 16 * KIB  # a short command does not queue behind its client's long ones
# What an exited command can have left on the way: the window, and two pipes at their largest.
_TRAILING_BYTES = WINDOW_BYTES + WINDOW_BYTES // 4 + 2 * MIB
_TRAILING_SECONDS = 3
# Linux's, from 1 on. The host's own numbers would be wrong for a Linux guest on a Mac.
_SIGNALS = [
    "HUP",
    "INT",
    "QUIT",
    "ILL",
    "TRAP",
    "ABRT",
    "BUS",
    "FPE",
    "KILL",
    "USR1",
    "SEGV",
    "USR2",
    "PIPE",
    "ALRM",
    "TERM",
    "STKFLT",
    "CHLD",
    "CONT",
    "STOP",
    "TSTP",
    "TTIN",
    "TTOU",
    "URG",
    "XCPU",
    "XFSZ",
    "VTALRM",
    "PROF",
    "WINCH",
    "IO",
    "PWR",
    "SYS",
]


def guest_unreachable(reason: str) -> ApiError:
    return ApiError("guest_unreachable", reason, retry_after=1)


async def until_sendable(connection: object) -> None:
    while unsent_bytes(connection) > _UNSENT_BYTES:
        await asyncio.sleep(0.005)


class ExitStatus(NamedTuple):
    code: int
    signal: str | None = None


@dataclass(eq=False, repr=False)
class Channel(asyncssh.SSHClientSession[bytes]):
    """A session's output, input and exit status. It buffers about one window, and paces its client."""

    _connection: asyncssh.SSHClientConnection
    window_bytes: int
    _pacer: Callable[[], Pacer]
    _on_closed: Callable[["Channel"], None]

    def __post_init__(self) -> None:
        self._moved_bytes = 0
        self.outcome: ExitStatus | None = None
        self.written_bytes = 0
        self._channel: asyncssh.SSHClientChannel[bytes] | None = None
        self._chunks: deque[tuple[Stream, bytes | bytearray]] = deque()
        self._buffered = 0
        self._resuming = False
        self.output_ended = False
        self._closed = False
        self._discarding = False
        self._trailing_bytes = 0
        self._trailing_seconds = 0.0
        self._changed = asyncio.Event()
        self._writable = asyncio.Event()
        self._writable.set()

    async def read(self) -> tuple[Stream, bytes] | None:
        """Return the next output, or None once the command has ended or the connection is lost."""
        quiet_round_trips = 0
        while self._trailing_bytes <= _TRAILING_BYTES:
            if not self._chunks:
                self._resume()
            if self._chunks:
                await self._pace(len(self._chunks[0][1]))
            if self._chunks:
                stream, data = self._chunks.popleft()
                self._buffered -= len(data)
                self._trailing_bytes += len(data) if self.outcome else 0
                return stream, bytes(data)
            if self._closed or (self.outcome and self.output_ended):
                break
            if self.outcome is None:
                self._changed.clear()
                await self._changed.wait()
                continue
            # A background child holds the output open. The server empties the pipes between requests,
            # so two round trips with no data show that all of the command's own output is here.
            if quiet_round_trips == 2 or self._trailing_seconds > _TRAILING_SECONDS:
                break
            asked_at = time.monotonic()
            await round_trip(self._connection)
            self._trailing_seconds += time.monotonic() - asked_at
            quiet_round_trips += 1
        return None

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        for stream, data in reversed(chunks):
            if data:
                self._chunks.appendleft((stream, bytearray(data)))
                self._buffered += len(data)

    async def write(self, data: bytes) -> bool:
        """Send input, and return False if the command takes no more."""
        step = min(self.window_bytes, PACKET_BYTES)
        for start in range(0, len(data), step):
            await self._writable.wait()
            await self._pace(min(len(data) - start, step))
            await until_sendable(self._connection)
            if self._channel is None or self.outcome:
                return False
            try:
                self._channel.write(piece := data[start : start + step])
                self.written_bytes += len(piece)
            except BrokenPipeError:
                return False
        return True

    def end_input(self) -> None:
        if self._channel is not None:
            self._channel.write_eof()

    def resize(self, rows: int, cols: int) -> None:
        if self._channel is not None and not self._closed:
            self._channel.change_terminal_size(cols, rows)

    def send_signal(self, name: str) -> None:
        """Signal the command over SSH. That needs no new process in the guest, but OpenSSH may ignore it."""
        if self._channel is not None and not self._closed:
            self._channel.send_signal(name)

    @property
    def held_open(self) -> bool:
        return not (self._closed or self.output_ended)

    def discard_output(self) -> None:
        """Drop all further output, but stay open: closing would send background children a SIGPIPE."""
        self._discarding = True
        self._chunks.clear()
        self._buffered = 0
        self._resume()

    def close(self) -> None:
        if self._channel is not None:
            self._channel.abort()
        self._closed = True
        self._changed.set()
        self._writable.set()

    @contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    async def _pace(self, size: int) -> None:
        self._moved_bytes += size
        if self._moved_bytes > UNPACED_BYTES:
            await self._pacer().stream_turn(size)

    def _resume(self) -> None:
        # asyncssh reopens the window on resuming, so pausing again before it is empty would pile data up.
        if self._channel is not None:
            self._resuming = True
            self._channel.resume_reading()
            self._resuming = False

    def connection_made(self, chan: asyncssh.SSHClientChannel[bytes]) -> None:
        self._channel = chan

    def data_received(self, data: bytes, datatype: asyncssh.DataType) -> None:
        if self._discarding:
            return
        stream: Stream = "stdout" if datatype is None else "stderr"
        last = self._chunks[-1][1] if self._chunks and self._chunks[-1][0] == stream else None
        if len(data) >= _CHUNK_BYTES:
            self._chunks.append((stream, data))  # it is a chunk as it is, and is never copied
        elif isinstance(last, bytearray) and len(last) < _CHUNK_BYTES:
            last.extend(data)
        else:
            self._chunks.append((stream, bytearray(data)))
        self._buffered += len(data)
        if self._buffered > self.window_bytes // 4 and not self._resuming and self._channel is not None:
            self._channel.pause_reading()
        self._changed.set()

    def eof_received(self) -> bool:
        self.output_ended = True
        self._changed.set()
        return True

    def exit_status_received(self, status: int) -> None:
        self._ended(ExitStatus(status))

    def exit_signal_received(self, signal_name: str, core_dumped: bool, msg: str, lang: str) -> None:
        if signal_name in _SIGNALS:
            self._ended(ExitStatus(129 + _SIGNALS.index(signal_name), signal_name))
        elif signal_name.isascii() and signal_name.isdigit() and len(signal_name) <= 2:
            self._ended(ExitStatus(128 + int(signal_name), signal_name))
        else:
            self._ended(ExitStatus(255, "UNKNOWN"))  # OpenSSH names only the signals that its RFC lists

    def _ended(self, outcome: ExitStatus) -> None:
        self.outcome = outcome
        self._changed.set()
        self._writable.set()

    def pause_writing(self) -> None:
        if self.outcome is None and not self._closed:
            self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def connection_lost(self, exc: Exception | None) -> None:
        # asyncssh does not pass on an end of output that a close overtakes in its buffer.
        # A connection that is ending has lost its socket by now, though `is_closed` is still false.
        self.output_ended |= not self._closed and self._connection.get_extra_info("socket") is not None
        self._channel = None
        self.close()
        self._on_closed(self)
