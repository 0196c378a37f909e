"""One command: its output on the way to the spool, its input, and its end."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import IO, NamedTuple

from traforetto.common import frames
from traforetto.common.errors import ApiError
from traforetto.common.limits import KIB, MIB
from traforetto.common.models import Exec
from traforetto.worker.guest_io.channel import Channel
from traforetto.worker.guest_io.execs.record import ExecRecord
from traforetto.worker.guest_io.execs.signals import signal_tree
from traforetto.worker.guest_io.execs.spool import OutputDisk, Spool
from traforetto.worker.guest_io.link import Link

_PAGE_BYTES = 1 * MIB
_FRAME_BYTES = 64 * KIB  # a slow reader makes the worker hold a whole frame
_PAGE_FRAMES = 1024
_READER_LAG_FRAMES = 64
_KILL_GRACE_SECONDS = 5
_END_OF_TERMINAL_INPUT = b"\x04"


class Page(NamedTuple):
    frames: list[bytes]
    next_cursor: int
    done: bool


@dataclass(eq=False)
class Reader:
    """A socket's place in the output. The command waits for the newest reader."""

    cursor: int


class Execution:
    def __init__(self, record: ExecRecord, spool: Spool, link: Link) -> None:
        self.record = record
        self.spool = spool
        self.oom_kills_before: int | None = None
        self._link = link
        self._channel: Channel | None = None
        self._readers: list[Reader] = []
        self._changed = asyncio.Event()
        self._reader_moved = asyncio.Event()
        self._ended = asyncio.Event()
        self._writing = asyncio.Lock()
        self._input_open = record.interactive
        self._failure: str | None = None
        self._ending = False
        if self.done:
            self._ended.set()

    @property
    def info(self) -> Exec:
        return self.record.exec

    @property
    def done(self) -> bool:
        return self.record.exec.state != "running"

    @property
    def last_watermark(self) -> int:
        return self.spool.last + self.done

    @property
    def has_readers(self) -> bool:
        return bool(self._readers)

    def attach_channel(self, channel: Channel, pid: int) -> None:
        self._channel = channel
        self.record.pid = pid

    async def pump(self, disk: OutputDisk, spooled: Callable[[], None]) -> None:
        """Move output to the spool until the command ends."""
        assert self._channel is not None
        while chunk := await self._channel.read():
            if self._failure is not None:
                break
            stream, data = chunk
            for start in range(0, len(data), _FRAME_BYTES):
                self.spool.append(stream, data[start : start + _FRAME_BYTES])
            if short := disk.short:
                self.spool.shed(self._readers[-1].cursor if self._readers else None)
            spooled()
            self.notify()
            while self._reader_lags(0 if short else _READER_LAG_FRAMES):
                self._reader_moved.clear()
                await self._reader_moved.wait()

    def conclude(self) -> None:
        info, channel = self.info, self._channel
        if channel is not None and channel.outcome is not None and self._failure is None:
            info.state, (info.exit_code, info.signal) = "exited", channel.outcome
            self._link.retire(channel)
        else:
            info.state, info.error = "failed", self._failure or "the connection to the guest was lost"
            if channel is not None:
                channel.close()
        info.finished_at = datetime.now(UTC)
        self.record.frames = self.spool.last
        self.spool.close()
        self._channel = None
        self._ended.set()
        self.notify()

    def fail(self, reason: str) -> None:
        """Stop following the command. This does not end it."""
        if not self.done and self._failure is None:
            self._failure = reason
            self._stop_waiting_for_readers()
            if self._channel is not None:
                self._channel.close()

    async def signal(self, name: str) -> None:
        if not self.done and self.record.pid is not None:
            await signal_tree(self._link, self.record.pid, name)

    async def kill(self) -> None:
        """End the command and its children. The exec ends in bounded time even if the guest is stuck."""
        self._stop_waiting_for_readers()
        with suppress(ApiError):
            await self.signal("KILL")
        if self._channel is not None:
            self._channel.request_kill()
        if not await self.wait(_KILL_GRACE_SECONDS):
            self.fail("the guest did not answer when the command was killed")

    async def wait(self, seconds: float) -> bool:
        if not self.done:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._ended.wait()
            await self._after_others()
        return self.done

    async def write(self, data: bytes) -> None:
        """Input that the command no longer reads is dropped, as a pipe would drop it."""
        async with self._writing:
            if self._channel is not None:
                await self._channel.write(data)

    async def write_from(self, file: IO[bytes]) -> None:
        async with self._writing:
            while (channel := self._channel) and (data := file.read(channel.window_bytes // 8)):
                if not await channel.write(data):
                    break

    async def end_input(self) -> None:
        if self.record.tty:
            return await self.write(_END_OF_TERMINAL_INPUT)
        async with self._writing:
            self._input_open = False
            if self._channel is not None:
                self._channel.end_input()
        return None

    def require_open_input(self) -> None:
        if not self.record.interactive:
            raise ApiError("stdin_closed", "this exec takes no input; start it with interactive=true")
        if self.done or not self._input_open:
            raise ApiError("stdin_closed", "this exec's input has already ended")

    def resize(self, rows: int, cols: int) -> None:
        if self._channel is not None:
            self._channel.resize(rows, cols)

    def page(self, cursor: int, most_bytes: int, *, watermarks: bool = True) -> Page:
        if cursor > self.last_watermark:
            message = f"cursor: {cursor} is past the last watermark, {self.last_watermark}"
            raise ApiError("invalid_request", message)
        output = self.spool.read(cursor, min(most_bytes, _PAGE_BYTES), _PAGE_FRAMES)
        encoded = [
            frames.output_frame(stream, data, mark if watermarks else None) for mark, stream, data in output
        ]
        cursor += len(output)
        if self.done and cursor == self.spool.last:
            cursor += 1
            encoded.append(frames.last_frame(self.info, cursor if watermarks else None))
        return Page(encoded, cursor, self.done and cursor == self.last_watermark)

    async def wait_for_frames(self, cursor: int, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while cursor == self.last_watermark and not self.done:
                    await self.changed()

    async def changed(self) -> None:
        await self._changed.wait()
        await self._after_others()

    def notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def add_reader(self, cursor: int) -> Reader:
        self._readers.append(Reader(cursor))
        self._reader_moved.set()
        return self._readers[-1]

    def move_reader(self, reader: Reader, cursor: int) -> None:
        reader.cursor = cursor
        self._reader_moved.set()

    def remove_reader(self, reader: Reader) -> None:
        self._readers.remove(reader)
        self._reader_moved.set()

    async def _after_others(self) -> None:
        """A delete fails all of a sandbox's execs at once, and their readers must not all wake in one turn."""
        if self.info.state == "failed":
            await self._link.budget.pacer.stream_turn(0)

    def _reader_lags(self, frames: int) -> bool:
        if self._ending or not self._readers:
            return False
        return self.spool.last - self._readers[-1].cursor > frames

    def _stop_waiting_for_readers(self) -> None:
        self._ending = True
        self._reader_moved.set()
