"""Writes files to the device, so that they survive a power cut."""

import fcntl
import os
import sys
from contextlib import suppress
from pathlib import Path


def fsync_paths(*paths: Path) -> None:
    """Block until these files are on the device. For a folder, that is its list of names."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if sys.platform == "darwin":  # where fsync stops at the drive's cache
                with suppress(OSError):
                    fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        finally:
            os.close(descriptor)
