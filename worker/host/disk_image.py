"""An ext4 file system in a sparse file, which a root worker makes for each container and each volume.

It is the only hard limit on bytes and inodes that needs nothing of the host's file system, and its `fsync` does not
flush the neighbours' writes. Its mounts are in no folder of the host's, so the kernel clears them up when their last
user ends. Making or mounting one can wait for the device, and so belongs in a thread.
"""

import errno
import os
import shutil
import struct
import subprocess
import tempfile
import weakref
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from traforetto.worker.host import loop_device
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.descriptors import data_ranges, opened
from traforetto.worker.host.freeing import unmount_in_background

_MIB = 1024 * 1024
# More than guests can write between two of the worker's checks. With less than this free, the host counts as tight.
TIGHT_BYTES = 4096 * _MIB
_FULL_BYTES = 64 * _MIB
_BLOCK = 4096
_INODE_BYTES = 256
_BYTES_PER_INODE = 8192
_MAX_BYTES = 8 * 1024**4  # the host's own file system may hold no larger file
_FEATURES = (
    "none,has_journal,ext_attr,dir_index,filetype,extent,64bit,flex_bg,sparse_super,sparse_super2,"
    "large_file,huge_file,dir_nlink,extra_isize,metadata_csum"
)
# The file is sparse, so its tables are zeros already, and `discard` gives a deleted file's blocks back to the host.
_MOUNT_OPTIONS = ("discard", "noinit_itable", "errors=remount-ro")
_JOURNAL_EXTENT = (1024 + 0x10C + 16, struct.Struct("<HHI"))  # in the superblock: its length and first block


class DiskUsage(NamedTuple):
    used_bytes: int
    free_bytes: int  # under its present limit
    files: int
    unbacked_bytes: int  # what it has accepted, and its file has not yet taken from the host

    @property
    def total_bytes(self) -> int:
        return self.used_bytes + self.files * _INODE_BYTES


class MountedImage:
    """A handle on a mounted disk image. All handles on an image share its file system, and its limit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._mount, device = new_mount(path)
        self._settings = Path("/sys/fs/ext4", device)
        self._release = weakref.finalize(self, unmount_in_background, self._mount)
        self._release.atexit = False

    @property
    def root(self) -> Path:
        """The path of its top folder, valid in this process and in root's other programs."""
        return Path(f"/proc/{os.getpid()}/fd/{self._mount}")

    def usage(self) -> DiskUsage:
        status = os.fstatvfs(self._mount)
        used = (status.f_blocks - status.f_bfree) * _BLOCK
        unbacked = 0
        with suppress(FileNotFoundError):
            unbacked = max(used - self.path.stat().st_blocks * 512, 0)
        return DiskUsage(used, status.f_bavail * _BLOCK, status.f_files - status.f_ffree, unbacked)

    def is_read_only(self) -> bool:
        """Whether ext4 has stopped taking writes, as it does once a full host has refused one. This can block."""
        try:
            os.utime(self.root)  # newer kernels do not show it in the mount's flags
        except OSError as error:
            return error.errno == errno.EROFS
        return False

    def dirty_bytes(self) -> int:
        """The bytes that were written to the file system and have no blocks in the image yet."""
        return int((self._settings / "delayed_allocation_blocks").read_text()) * _BLOCK

    def limit(self, max_bytes: int | None) -> None:
        """Make writes fail with ENOSPC past this much, or with None only when it is truly full.

        The limit is never set below what is in use, or rewriting a file would empty it and then fail.
        """
        status = os.fstatvfs(self._mount)
        wanted = 0 if max_bytes is None else status.f_blocks - max_bytes // _BLOCK
        reserved = max(min(wanted, status.f_bfree), 0)
        (self._settings / "reserved_clusters").write_text(str(reserved))

    def flush(self) -> None:
        """Bring all that was written to the host's device."""
        if not self._release.alive:
            raise OSError(errno.EBADF, "the disk image has been closed")
        with opened(".", dir_fd=self._mount) as top, _reporting_full_host(self.path):
            linux.sync_file_system(top)

    def close(self) -> None:
        """Release this handle. Releasing the last one unmounts the image, and waits for its writes."""
        if self._release.detach():
            os.close(self._mount)

    def close_in_background(self) -> Future[None]:
        """Release this handle in a thread, as garbage collection would. Call it once."""
        self._release.detach()
        return unmount_in_background(self._mount)


def spare_part(free_bytes: int) -> int:
    """How much of a tight host's free room is kept from guests, for new journals and the worker's ballast."""
    return free_bytes // 5


def new_mount(path: Path) -> tuple[int, str]:
    """Mount the image without attaching it to any folder. Returns the mount and the name of its device."""
    with _reporting_full_host(path), loop_device.device_for(path) as device:
        return linux.new_mount("ext4", [f"source=/dev/{device}", *_MOUNT_OPTIONS]), device


def create(path: Path, size_bytes: int) -> None:
    """Make an empty image that can hold this much. It appears whole or not at all."""
    # A journal takes real room, so a small host gets small ones.
    host = shutil.disk_usage(path.parent)
    journal_mib = min(max(min(size_bytes, host.total) // (256 * _MIB), 4), 32)
    file_bytes, blocks = _template(min(size_bytes, _MAX_BYTES), journal_mib)
    draft = path.with_suffix(".new")
    try:
        with opened(draft, os.O_RDWR | os.O_CREAT | os.O_TRUNC) as file:
            os.ftruncate(file, file_bytes)
            for position, block in blocks:
                os.pwrite(file, block, position)
        if host.free < TIGHT_BYTES:
            allocate_journal(draft)
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)


def why_unavailable(folder: Path) -> str | None:
    """Why disk images cannot be used in this folder, or None if a trial one works."""
    if os.geteuid() != 0:
        return "only a root worker can mount one"
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".trial-") as scratch:
            create(path := Path(scratch, "disk.img"), _MIB)
            (mounted := MountedImage(path)).limit(_MIB)
            mounted.close()
    except OSError as error:
        return None if error.errno == errno.ENOSPC else str(error)  # a full disk passes
    return None


def allocate_journal(path: Path) -> None:
    """Take the blocks of an image's journal from the host now, so that it can be written when the host is full."""
    position, layout = _JOURNAL_EXTENT
    with opened(path, os.O_RDWR) as file:
        length, high, low = layout.unpack(os.pread(file, layout.size, position))
        if length * _BLOCK > spare_part(shutil.disk_usage(path).free):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        os.posix_fallocate(file, (high << 32 | low) * _BLOCK, length * _BLOCK)


@contextmanager
def _reporting_full_host(path: Path) -> Iterator[None]:
    """Raise ENOSPC if the host is full, which ext4 reports as a fault of its device."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EIO, errno.EROFS) and shutil.disk_usage(path.parent).free < _FULL_BYTES:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        raise


@lru_cache(maxsize=16)
def _template(size_bytes: int, journal_mib: int) -> tuple[int, list[tuple[int, bytes]]]:
    """A new file system: its file's size, and the few blocks that are not zeros, each with its position."""
    if (program := shutil.which("mke2fs", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")) is None:
        raise OSError("mke2fs is missing; install e2fsprogs")
    # The margin is for the tables, and for the blocks that ext4 keeps to itself.
    total = (size_bytes * 106 // 100 // _MIB + journal_mib + 16) * _MIB
    with open(os.memfd_create("disk"), "r+b", buffering=0) as file:
        file.truncate(total)
        arguments = [
            *(program, "-qF", "-t", "ext4", "-O", _FEATURES, "-m", "0", "-J", f"size={journal_mib}"),
            *("-b", str(_BLOCK), "-I", str(_INODE_BYTES), "-i", str(_BYTES_PER_INODE)),
            *("-E", "lazy_itable_init=1,lazy_journal_init=1,nodiscard,num_backup_sb=0,packed_meta_blocks=1"),
            f"/proc/self/fd/{file.fileno()}",
        ]
        done = subprocess.run(
            arguments, capture_output=True, text=True, pass_fds=[file.fileno()], timeout=300
        )
        if done.returncode != 0:
            raise OSError(f"mke2fs failed: {done.stderr.strip()[-300:]}")
        blocks = (
            (position, os.pread(file.fileno(), _BLOCK, position))
            for start, length in data_ranges(file.fileno())
            for position in range(start, start + length, _BLOCK)
        )
        return total, [(position, block) for position, block in blocks if any(block)]
