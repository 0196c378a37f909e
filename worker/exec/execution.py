"""One exec in the worker's memory: moves its output to the spool, serves that to readers, and signals or ends it."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from traforetto.common.api import frames
from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.common.api.models import Exec
from traforetto.worker.agent.signal_tree import mark_of
from traforetto.worker.exec.commands.command import Command
from traforetto.worker.exec.exec_input import ExecInput
from traforetto.worker.exec.record import ExecRecord
from traforetto.worker.exec.scripts import signal_tree
from traforetto.worker.exec.spool import OutputDisk, Spool
from traforetto.worker.ssh.pool import SshPool

_PAGE_BYTES = 1 * MIB
_FRAME_BYTES = 24_000  # as JSON, within the 32,768 that Orchard's Go client reads in one message
_PAGE_FRAMES = 1024
_READER_LAG_FRAMES = 128
_KILL_GRACE_SECONDS = 5


class OutputPage(NamedTuple):
    frames: list[bytes]
    next_cursor: int
    done: bool


@dataclass(eq=False)
class OutputReader:
    """A WebSocket's position in the output. The command waits for the newest reader."""

    cursor: int


class Execution:
    def __init__(self, record: ExecRecord, spool: Spool, ssh: SshPool) -> None:
        self.record = record
        record.exec.pid = record.pid  # records of release 7e022b7 have it only there
        self.spool = spool
        self.command: Command | None = None
        self.input: ExecInput | None = None
        self.killed = False  # by the worker, and so not by the kernel
        self._ssh = ssh
        self._readers: list[OutputReader] = []
        self._changed = asyncio.Event()
        self._reader_moved = asyncio.Event()
        self._ended = asyncio.Event()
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
    def resumable(self) -> bool:
        """Whether it would go on after a hibernation that began now."""
        record = self.record
        return record.resumable and record.place is not None and record.pid is not None and not self._failure

    @property
    def lost(self) -> bool:
        """Whether the guest's supervisor has lost the command, which may still be running."""
        return self.info.state == "failed" and self._failure is None

    @property
    def has_readers(self) -> bool:
        return bool(self._readers)

    async def pump(self, disk: OutputDisk, spooled: Callable[[], None]) -> None:
        """Move output to the spool until the command ends."""
        assert self.command is not None
        while self._failure is None and (chunk := await self.command.read()):
            self.spool.append(*chunk, _FRAME_BYTES)
            if short := disk.short:
                self.spool.shed(self._readers[-1].cursor if self._readers else None)
            spooled()
            self.notify()
            while self._reader_lags(0 if short else _READER_LAG_FRAMES):
                self._reader_moved.clear()
                await self._reader_moved.wait()

    def conclude(self) -> None:
        info, outcome = self.info, self.command.outcome if self.command else None
        if outcome is not None and self._failure is None:
            info.state, (info.exit_code, info.signal) = "exited", outcome
        else:
            info.state, info.error = "failed", self._failure or "the guest lost the command"
        info.finished_at = datetime.now(UTC)
        self.record.frames, self.record.place = self.spool.last, None
        self.spool.on_rotate = lambda: None
        self.spool.close()
        if self.input is not None:
            self.input.close()
        self.command = self.input = None
        self._ended.set()
        self.notify()

    def fail(self, reason: str) -> None:
        """Mark the exec as failed, and stop following the command. This does not kill it."""
        if not self.done and self._failure is None:
            self._failure = reason
            self._stop_waiting_for_readers()
            if self.command is not None:
                self.command.leave()

    async def signal(self, name: str) -> None:
        if await self._is_reachable() and self.record.pid is not None:
            self.killed |= name == "KILL"
            await signal_tree(self._ssh, self.record.pid, name, mark_of(self.info.exec_id))

    async def kill(self) -> None:
        """End the command and its children. The exec ends in bounded time even if the guest is stuck."""
        self._stop_waiting_for_readers()
        with suppress(ApiError):
            await self.signal("KILL")
        if self.command is not None:
            self.command.request_kill()
        try:
            async with self._ssh.responding_within(_KILL_GRACE_SECONDS):
                await self._ended.wait()
        except ApiError:
            self.fail("the guest did not answer when the command was killed")
        else:
            await self._after_others()

    async def wait(self, seconds: float) -> bool:
        if not self.done:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._ended.wait()
            await self._after_others()
        return self.done

    def open_input(self, key: str | None = None) -> ExecInput | None:
        """Return the exec's input, or None for a retry of an earlier write to a command that takes no more."""
        noted = self.record.input
        if not self.record.interactive:
            raise ApiError("stdin_closed", "this exec takes no input; start it with interactive=true")
        if self.input is not None and noted is not None and not noted.ended:
            return self.input
        if noted is None or key not in noted.written:
            raise ApiError("stdin_closed", "this exec's input has already ended")
        return None

    async def resize(self, rows: int, cols: int) -> None:
        if await self._is_reachable() and self.command is not None:
            await self.command.resize(rows, cols)

    def page(self, cursor: int, max_bytes: int, *, watermarks: bool = True) -> OutputPage:
        if cursor > self.last_watermark:
            message = f"cursor: {cursor} is past the last watermark, {self.last_watermark}"
            raise ApiError("invalid_request", message)
        output = self.spool.read(cursor, min(max_bytes, _PAGE_BYTES), _PAGE_FRAMES)
        encoded = [
            frames.output_frame(stream, data, mark if watermarks else None) for mark, stream, data in output
        ]
        cursor += len(output)
        if self.done and cursor == self.spool.last:
            cursor += 1
            encoded.append(frames.last_frame(self.info, cursor if watermarks else None))
        return OutputPage(encoded, cursor, self.done and cursor == self.last_watermark)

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

    def add_reader(self, cursor: int) -> OutputReader:
        self._readers.append(OutputReader(cursor))
        self._reader_moved.set()
        return self._readers[-1]

    def move_reader(self, reader: OutputReader, cursor: int) -> None:
        reader.cursor = cursor
        self._reader_moved.set()

    def remove_reader(self, reader: OutputReader) -> None:
        self._readers.remove(reader)
        self._reader_moved.set()

    async def _is_reachable(self) -> bool:
        if not self.done and not self._ssh.awake.is_set():
            await self._ssh.awake.wait()
            return not self.done and self._failure is None
        return not self.done

    async def _after_others(self) -> None:
        """Wait a turn if the exec failed: a delete fails all at once, and their readers must not wake together."""
        if self.info.state == "failed":
            await self._ssh.budget.pacer.stream_turn(0)

    def _reader_lags(self, frames: int) -> bool:
        if self._ending or not self._readers:
            return False
        return self.spool.last - self._readers[-1].cursor > frames

    def _stop_waiting_for_readers(self) -> None:
        self._ending = True
        self._reader_moved.set()
