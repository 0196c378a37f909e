"""Reads the log of a sandbox's main process as whole lines, a little at a time."""

import struct
from collections import deque
from collections.abc import AsyncIterator
from typing import NamedTuple

from traforetto.common.api.limits import KIB
from traforetto.common.fairness.budgets import ClientBudget
from traforetto.worker.exec.spool import Spool

# Leads each frame: when it arrived, and how far into the process's output it reaches.
STAMP = struct.Struct("<dQ")
_MAX_LINE_BYTES = 64 * KIB
_PAGE_BYTES = 32 * KIB
_PAGE_FRAMES = 256
_STEP_BYTES = 4 * KIB  # which may be as many lines, each of which grows when it is sent


class Lines(NamedTuple):
    time: float
    text: bytes  # each line ends in a newline


class _Position(NamedTuple):
    cursor: int
    unfinished: bytes
    lines_before: int


class LogReader:
    def __init__(self, spool: Spool, budget: ClientBudget) -> None:
        self._spool = spool
        self._budget = budget
        self._cursor = 0
        self._unfinished = b""
        self._time = 0.0
        self._skipping = 0

    @property
    def caught_up(self) -> bool:
        return self._cursor >= self._spool.last

    async def skip_to_last(self, count: int, *, unfinished_counts: bool) -> None:
        """Skip to the last `count` lines. All are counted first, and read again from the page with the first one."""
        async with self._budget.scans:
            end, total = self._spool.last, 0
            positions = deque([_Position(0, b"", 0)])
            while self._cursor < end:
                positions.append(_Position(self._cursor, self._unfinished, total))
                total += sum(lines.text.count(b"\n") for lines in self._next_page())
                while len(positions) > 1 and total - positions[1].lines_before >= count:
                    positions.popleft()
                await self._budget.pacer.next_step()
        total += bool(unfinished_counts and self._unfinished)
        self._cursor, self._unfinished, before = positions[0]
        self._skipping = max(total - before - count, 0)

    async def read(self) -> AsyncIterator[Lines]:
        """Yield lines until it has caught up with the log."""
        while not self.caught_up:
            for lines in self._next_page():
                if wanted := self._after_skipping(lines):
                    yield wanted
                await self._budget.pacer.next_step()

    def unfinished(self) -> Lines | None:
        return self._after_skipping(Lines(self._time, self._unfinished + b"\n")) if self._unfinished else None

    def _after_skipping(self, lines: Lines) -> Lines | None:
        if self._skipping:
            *skipped, rest = lines.text.split(b"\n", self._skipping)
            self._skipping -= len(skipped)
            lines = Lines(lines.time, rest)
        return lines if lines.text else None

    def _next_page(self) -> list[Lines]:
        self._cursor = max(self._cursor, self._spool.first - 1)
        page = []
        for watermark, _, data in self._spool.read(self._cursor, _PAGE_BYTES, _PAGE_FRAMES):
            self._cursor, self._time = watermark, STAMP.unpack_from(data)[0]
            if len(data) == STAMP.size and self._unfinished:  # the process was started anew
                data += b"\n"
            for start in range(STAMP.size, len(data), _STEP_BYTES):
                piece = data[start : start + _STEP_BYTES]
                if b"\n" not in piece and len(self._unfinished) + len(piece) > _MAX_LINE_BYTES:
                    piece += b"\n"
                whole, newline, self._unfinished = (self._unfinished + piece).rpartition(b"\n")
                if newline:
                    page.append(Lines(self._time, whole + newline))
        return page
