"""Room on the host that the worker holds for what disk images have accepted and not yet written out.

Something other than the worker may fill the state folder's file system. The worker then lets go of this room and
flushes the images into it, so that no write that a guest was told had succeeded is lost.
"""

import asyncio
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from traforetto.common.api.limits import MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.storage.disk import NOBODY, DiskLedger

_LARGEST_MARGIN_BYTES = 64 * MIB
_MARGIN_PART = 64  # of a small file system


class Ballast:
    def __init__(self, folder: Path, ledger: DiskLedger, tasks: Tasks) -> None:
        self._folder = folder
        self._tasks = tasks
        self._account = ledger.open(NOBODY)
        self._margin_bytes = min(_LARGEST_MARGIN_BYTES, shutil.disk_usage(folder).total // _MARGIN_PART) or 1
        self._file: BinaryIO | None = None  # it has no name, so it goes with the worker
        self._size_bytes = 0
        self._wanted_bytes = 0  # differs from its size during a resize
        self._resizing: asyncio.Task[None] | None = None

    @property
    def standing_in_bytes(self) -> int:
        """What it holds, or is about to, for the images' promises. They cannot write into that until it lets go."""
        return max(self._size_bytes, self._wanted_bytes, self._margin_bytes) - self._margin_bytes

    def follow(self, promised_bytes: int, free_bytes: int, spare_bytes: int) -> None:
        """Hold what the images have been promised and a margin, or nothing once the host is that nearly full.

        It grows by at most `spare_bytes`, the room that no image has been allowed to write into.
        """
        margin = self._margin_bytes
        wanted = min((promised_bytes // margin + 1) * margin, max(self._size_bytes, margin) + spare_bytes)
        if free_bytes < promised_bytes + margin // 2:
            wanted = 0
        elif wanted > self._size_bytes and free_bytes < 2 * wanted - self._size_bytes:
            return
        if wanted != self._size_bytes and (self._resizing is None or self._resizing.done()):
            self._wanted_bytes = wanted
            self._resizing = self._tasks.spawn(self._resize(wanted), detached=True)

    async def _resize(self, size_bytes: int) -> None:
        def resize() -> int:
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            if size_bytes > self._size_bytes:
                with suppress(OSError):
                    os.posix_fallocate(self._file.fileno(), 0, size_bytes)
                    return size_bytes
            return self._file.truncate(min(size_bytes, self._size_bytes))

        with suppress(OSError):
            self._size_bytes = await asyncio.to_thread(resize)
        self._wanted_bytes = self._size_bytes
        # What it holds past the margin keeps the images' promises. The margin is never offered to anybody.
        self._account.note(0, promised_bytes=self._margin_bytes - self._size_bytes)
