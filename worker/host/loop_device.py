"""Loop devices, which present a file as a block device. Only root can use them."""

import errno
import fcntl
import os
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from io import FileIO
from pathlib import Path

_GET_STATUS, _CONFIGURE, _GET_FREE = 0x4C05, 0x4C0A, 0x4C82
_AUTOCLEAR = 4  # the kernel detaches the file once nothing has the device open or mounted
_CONFIG = struct.Struct("II52xI240x")  # a struct loop_config: the file, the block size, and the flags
_STATUS = struct.Struct("QQ216x")  # a struct loop_info64: the file's device and inode
_LOCK = struct.Struct("hhqqi4x")  # a struct flock: type, whence, start, length and pid
_ATTACH_SECONDS = 60


@contextmanager
def device_for(path: Path) -> Iterator[str]:
    """The name of the file's loop device, such as `loop3`. The file is attached to one if it has none.

    Two devices on one file would corrupt it. So whoever attaches it first locks it, and the device holds that lock
    for as long as it has the file. The lock's length is the device's number plus one, which is how others find it.
    """
    deadline = time.monotonic() + _ATTACH_SECONDS
    with FileIO(path, "r+") as file:
        while (found := _find_or_attach(file)) is None:
            if time.monotonic() > deadline:
                raise OSError(errno.EBUSY, "its loop device is still being detached")
            time.sleep(0.001)
        with closing(found):
            yield os.path.basename(found.name)


def _find_or_attach(file: FileIO) -> FileIO | None:
    """Open the file's loop device. Returns None if another process was attaching or detaching one just then."""
    kind, _, _, length, _ = _LOCK.unpack(fcntl.fcntl(file, fcntl.F_OFD_GETLK, _lock(fcntl.F_WRLCK, 0)))
    try:
        return _attach(file) if kind == fcntl.F_UNLCK else _open_if_attached(length - 1, file)
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EBUSY, errno.ENXIO):
            raise
        fcntl.fcntl(file, fcntl.F_OFD_SETLK, _lock(fcntl.F_UNLCK, 0))
        return None


def _attach(file: FileIO) -> FileIO:
    with FileIO("/dev/loop-control", "r+") as control:
        number = fcntl.ioctl(control, _GET_FREE)
    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _lock(fcntl.F_WRLCK, number + 1))
    device = _open(number, "r+")
    try:
        fcntl.ioctl(device, _CONFIGURE, _CONFIG.pack(file.fileno(), 0, _AUTOCLEAR))
    except OSError:
        device.close()
        raise
    return device


def _open_if_attached(number: int, file: FileIO) -> FileIO | None:
    device, status, attached = _open(number, "r"), os.fstat(file.fileno()), None
    with suppress(OSError):
        attached = _STATUS.unpack(fcntl.ioctl(device, _GET_STATUS, bytes(_STATUS.size)))
    if attached == (status.st_dev, status.st_ino):
        return device
    device.close()
    return None


def _open(number: int, mode: str) -> FileIO:
    if not os.path.exists(node := f"/dev/loop{number}"):  # a container's /dev does not get new devices
        major, minor = map(int, Path(f"/sys/block/loop{number}/dev").read_text().split(":"))
        with suppress(FileExistsError):
            os.mknod(node, stat.S_IFBLK | 0o600, os.makedev(major, minor))
    return FileIO(node, mode)


def _lock(kind: int, length: int) -> bytes:
    return _LOCK.pack(kind, os.SEEK_SET, 0, length, 0)
