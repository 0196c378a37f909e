"""A boot snapshot's file: QEMU's stream of the memory, the guest's disk, a footer and a checksum.

It is a cache and is never flushed, since whatever a power cut leaves of it fails the checksum.
"""

import os
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from traforetto.common.api.limits import MIB
from traforetto.worker.errors import DriverError

_FOOTER = struct.Struct("<32sQ")  # the machine's fingerprint, and the disk's size
_CHECKSUM_BYTES = 4  # of all before them
_MAX_DISK_BYTES = 64 * MIB


def seal(path: Path, disk: Path, fingerprint: bytes) -> None:
    """Append the disk, the footer and the checksum to a file that has the memory."""
    if disk.stat().st_size > _MAX_DISK_BYTES:
        raise DriverError(f"the guest wrote over {_MAX_DISK_BYTES // MIB} MiB before it paused")
    with path.open("r+b") as file:
        file.seek(0, os.SEEK_END)
        disk_bytes = file.write(disk.read_bytes())
        file.write(_FOOTER.pack(fingerprint, disk_bytes))
        file.flush()
        file.write(_checksum(file, file.tell()))


def checked_disk(file: BinaryIO, fingerprint: bytes) -> bytes:
    """The disk in a snapshot. Raises unless that is whole and from this very machine. The file's position stays."""
    end = os.fstat(file.fileno()).st_size - _CHECKSUM_BYTES
    if end < _FOOTER.size or os.pread(file.fileno(), _CHECKSUM_BYTES, end) != _checksum(file, end):
        raise DriverError("it is damaged")
    end -= _FOOTER.size
    made_on, disk_bytes = _FOOTER.unpack(os.pread(file.fileno(), _FOOTER.size, end))
    if made_on != fingerprint:
        raise DriverError("it is stale")
    return os.pread(file.fileno(), disk_bytes, end - disk_bytes)


def _checksum(file: BinaryIO, end: int) -> bytes:
    checksum = 0
    for start in range(0, end, MIB):
        checksum = zlib.crc32(os.pread(file.fileno(), min(MIB, end - start), start), checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)
