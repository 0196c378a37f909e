"""Disk space that the worker holds back, and frees when something else fills the state folder's file system.

`Ballast` holds it for what disk images have accepted and not yet written out. The worker frees it and flushes the
images into it, so that no acknowledged write is lost. `DiskReserve` holds a little for the worker's database.
"""

import asyncio
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from traforetto.common.api.limits import KIB, MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.storage.disk import NOBODY, DiskLedger

_LARGEST_MARGIN_BYTES = 64 * MIB
_MARGIN_PART = 64  # of a small file system
_RESERVE_BYTES = 4 * MIB
_RESERVE_PART = 256  # of a small file system
# A few pages of the database's log. Whatever is filling the disk takes the rest.
_RESERVE_STEP_BYTES = 64 * KIB


class _HeldSpace:
    """A file that only takes space. It has no name, so it goes with the worker."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: BinaryIO | None = None
        self._size_bytes = 0

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _set_size(self, size_bytes: int) -> None:
        """Grow or shrink the file. It keeps its size if the disk refuses."""
        with suppress(OSError):
            self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            if size_bytes > self._size_bytes:
                with suppress(OSError):
                    os.posix_fallocate(self._file.fileno(), 0, size_bytes)
                    self._size_bytes = size_bytes
                    return
            self._size_bytes = self._file.truncate(min(size_bytes, self._size_bytes))


class DiskReserve(_HeldSpace):
    """Lets the database record what has already happened, even when the disk is full."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._full_bytes = min(_RESERVE_BYTES, shutil.disk_usage(folder).total // _RESERVE_PART)

    def refill(self) -> None:
        """Grow to the full size again, if the disk has well over that free."""
        if self._size_bytes < self._full_bytes and sys.platform == "linux":
            with suppress(OSError):
                if shutil.disk_usage(self._folder).free > 2 * self._full_bytes:
                    self._set_size(self._full_bytes)

    def release_some(self) -> bool:
        """Free one step. False if nothing was left."""
        if not self._size_bytes:
            return False
        self._set_size(max(self._size_bytes - _RESERVE_STEP_BYTES, 0))
        return True


class Ballast(_HeldSpace):
    def __init__(self, folder: Path, ledger: DiskLedger, tasks: Tasks) -> None:
        super().__init__(folder)
        self._tasks = tasks
        self._account = ledger.open(NOBODY)
        self._margin_bytes = min(_LARGEST_MARGIN_BYTES, shutil.disk_usage(folder).total // _MARGIN_PART) or 1
        self._wanted_bytes = 0  # differs from its size during a resize
        self._resizing: asyncio.Task[None] | None = None

    @property
    def standing_in_bytes(self) -> int:
        """What it holds, or is about to, for the images' promises. They cannot write into that until it lets go."""
        return max(self._size_bytes, self._wanted_bytes, self._margin_bytes) - self._margin_bytes

    def follow(self, promised_bytes: int, free_bytes: int, spare_bytes: int) -> None:
        """Hold what the images have been promised and a margin, or nothing once the host is that nearly full.

        It grows by at most `spare_bytes`, the space that no image has been allowed to write into.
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
        await asyncio.to_thread(self._set_size, size_bytes)
        self._wanted_bytes = self._size_bytes
        # What it holds past the margin keeps the images' promises. The margin is never offered to anybody.
        self._account.note(0, promised_bytes=self._margin_bytes - self._size_bytes)
