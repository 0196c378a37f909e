"""The stdin of an exec, as clients write it. A retried write with the same key adds only what is still missing."""

import asyncio
import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

from traforetto.common.api import terminals
from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB, MIB
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.record import InputRecord
from traforetto.worker.exec.spool import OutputDisk

_STEP_BYTES = 256 * KIB
_SPARED_BYTES = 1 * MIB  # a client that is short of disk must still be able to type
_MAX_KEYS = 16


@dataclass(eq=False, repr=False)
class ExecInput:
    _journal: InputJournal
    _record: InputRecord
    _tty: bool
    _disk: OutputDisk
    _save: Callable[[], None]

    def __post_init__(self) -> None:
        self._writing = asyncio.Lock()
        self._journal.ended = self._record.ended

    async def begin(self, first: IO[bytes] | None, *, more: bool) -> None:
        """Take the input that came with the request. Call it before the exec is stored."""
        if isinstance(first, io.BytesIO):
            self._journal.append(first.getvalue())
        elif first is not None:
            await self._journal.begin_with(first)
        if not more and self._tty:
            self._journal.append(terminals.END_OF_INPUT)
        elif not more:
            self._record.ended = self._journal.ended = True

    async def write(self, data: bytes, key: str | None = None, position: int = 0) -> None:
        """Add input, or drop it if the command reads no more. `position` is that of `data` within its request."""
        async with self._writing:
            await self._journal.until_sent()
            for start in range(max(self._written_by(key) - position, 0), len(data), _STEP_BYTES):
                if self._journal.ended:
                    break
                if self._journal.size > _SPARED_BYTES and self._disk.full:
                    message = "this client's share of the worker's disk, where input waits, is used up"
                    raise ApiError("disk_full", message)
                self._switch_writer(key)
                self._journal.append(data[start : start + _STEP_BYTES])
                await self._journal.until_sent()

    async def end(self, key: str | None = None, position: int = 0) -> None:
        if self._tty:
            return await self.write(terminals.END_OF_INPUT, key, position)
        async with self._writing:
            self._record.ended = True
            self._switch_writer(key)
            self._save()
            self._journal.end()
        return None

    async def keep_ending(self) -> None:
        """Type end-of-input again and again, until cancelled, into a terminal to which no client can write."""
        for seconds in terminals.pauses_between_ends():
            await asyncio.sleep(seconds)
            with suppress(ApiError, OSError):  # a full disk may have room by the next time
                await self.end()

    def close(self) -> None:
        self._journal.close()

    def _written_by(self, key: str | None) -> int:
        record = self._record
        if key is None:
            return 0
        return record.written.get(key, 0) + (self._journal.size - record.writer_from) * (key == record.writer)

    def _switch_writer(self, key: str | None) -> None:
        record = self._record
        if key != record.writer:
            if record.writer is not None:
                record.written[record.writer] = self._written_by(record.writer)
            if key is not None:
                record.written[key] = record.written.pop(key, 0)
            record.written = dict(list(record.written.items())[-_MAX_KEYS:])
            record.writer, record.writer_from = key, self._journal.size
            self._save()
