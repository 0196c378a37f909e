"""A command's input, stored on disk until the guest surely has it, so that a restarted worker can send the rest."""

import asyncio
import os
import shutil
from bisect import bisect_right
from collections.abc import Callable
from pathlib import Path
from typing import IO

from traforetto.common.api.limits import KIB, MIB
from traforetto.worker.host.freeing import unlink_in_background
from traforetto.worker.ssh.channel import Channel

_SEGMENT_BYTES = 1 * MIB
_IN_FLIGHT_BYTES = 4 * MIB  # more than a guest's window and the buffers on both sides of it
_STEP_BYTES = 128 * KIB


class InputJournal:
    def __init__(self, directory: Path, name: str, on_growth: Callable[[int], None]) -> None:
        self.size = 0  # of all the input so far
        self.ended = False
        self._directory = directory
        self._name = f"{name}.in"
        self._on_growth = on_growth
        self._starts: list[int] = []
        self._sent = 0
        self._closed = False
        self._changed = asyncio.Event()

    def load(self) -> None:
        sizes = {int(path.suffix[3:]): path.stat().st_size for path in self._directory.glob(f"{self._name}*")}
        self._starts = sorted(sizes)
        if sizes:
            self.size = self._starts[-1] + sizes[self._starts[-1]]
            self._on_growth(self.size - self._starts[0])

    async def begin_with(self, file: IO[bytes]) -> None:
        def copy() -> int:
            with open(self._path(0), "wb", opener=_privately) as first:
                shutil.copyfileobj(file, first)
                return first.tell()

        self._directory.mkdir(parents=True, exist_ok=True)
        self._starts.append(0)
        self._grow(await asyncio.to_thread(copy))

    def append(self, data: bytes) -> None:
        if self._closed or not data:
            return
        if not self._starts or self.size - self._starts[-1] >= _SEGMENT_BYTES:
            self._directory.mkdir(parents=True, exist_ok=True)
            self._starts.append(self.size)
        with open(self._path(self._starts[-1]), "ab", buffering=0, opener=_privately) as file:
            while data:
                self._grow(count := file.write(data))
                data = data[count:]

    def end(self) -> None:
        self.ended = True
        self._notify()

    async def until_sent(self) -> None:
        """Wait until all input has been sent, or the command takes no more."""
        while self._sent < self.size and not self._closed:
            await self._changed.wait()

    async def until_more_than(self, offset: int) -> None:
        """Wait until there is input past `offset`, or it has ended."""
        while self.size <= offset and not self.ended:
            await self._changed.wait()

    async def send(self, channel: Channel, offset: int) -> bool:
        """Send the input from `offset` on. Return False if the channel ends before the input does."""
        if not (self._starts[0] if self._starts else self.size) <= offset <= self.size:
            self.close()  # the guest chose the number
            return True
        while True:
            self._mark_sent(offset)
            await self.until_more_than(offset)
            if offset == self.size or self._closed:
                return True
            start = self._starts[bisect_right(self._starts, offset) - 1]
            with open(self._path(start), "rb", buffering=0) as file:
                data = os.pread(file.fileno(), min(_STEP_BYTES, channel.window_bytes // 4), offset - start)
            if not data or not await channel.write(data):
                return False
            offset += len(data)

    def close(self) -> None:
        """Delete the stored input. Later input is dropped, as a closed pipe would drop it."""
        self._closed = True
        while self._starts:
            self._drop_oldest()
        self.end()

    def _mark_sent(self, offset: int) -> None:
        self._sent = offset
        while len(self._starts) > 1 and self._starts[1] <= offset - _IN_FLIGHT_BYTES:
            self._drop_oldest()
        self._notify()

    def _drop_oldest(self) -> None:
        start = self._starts.pop(0)
        self._on_growth(start - (self._starts[0] if self._starts else self.size))
        unlink_in_background(self._path(start))

    def _grow(self, count: int) -> None:
        self.size += count
        self._on_growth(count)
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _path(self, start: int) -> str:
        return f"{self._directory}/{self._name}{start}"


def _privately(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
