"""A little disk that the worker holds back, to record what has already happened when the disk is full."""

import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

_MAX_BYTES = 4 * 1024 * 1024
_PART_OF_SMALL_DISK = 256
_STEP_BYTES = 64 * 1024  # a few pages of the database's log. Whatever is filling the disk takes the rest.


class DiskReserve:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: BinaryIO | None = None  # it has no name, so it goes with the worker
        self._size_bytes = 0
        self._wanted_bytes = min(_MAX_BYTES, shutil.disk_usage(folder).total // _PART_OF_SMALL_DISK)

    def refill(self) -> None:
        """Take its full size again, if the disk has well over that."""
        if self._size_bytes >= self._wanted_bytes or sys.platform != "linux":
            return
        with suppress(OSError):
            if shutil.disk_usage(self._folder).free > 2 * self._wanted_bytes:
                self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                os.posix_fallocate(self._file.fileno(), 0, self._wanted_bytes)
                self._size_bytes = self._wanted_bytes

    def release_some(self) -> bool:
        """False if there is none left."""
        if self._file is None or not self._size_bytes:
            return False
        self._size_bytes = max(self._size_bytes - _STEP_BYTES, 0)
        with suppress(OSError):
            self._file.truncate(self._size_bytes)
        return True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
