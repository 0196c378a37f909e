"""Decides for the write guard which system calls need space on a full mount. It runs in the guest's mount namespace.

As on a disk that is truly full, a file can be deleted, renamed, cut short, and rewritten within the blocks that it had.
"""

import ctypes
import os
import stat
import struct
from collections.abc import Callable

from traforetto.worker.drivers.container.first_process.seccomp import ARCHITECTURES, FALLOCATE, FREEING_MODES
from traforetto.worker.drivers.container.programs.ptrace import Syscall
from traforetto.worker.host.descriptors import opened

_AT_FDCWD = -100
_BLOCK = 4096
_PATH_MAX = 4096
_MAX_VECTORS = 1024
_MAX_REMEMBERED = 10_000

Check = Callable[..., bool]


class FullMounts:
    def __init__(self, proc: int, mount_ids: set[int]) -> None:
        """`proc` is the host's /proc, open."""
        self._proc = proc
        self._mount_ids = mount_ids
        self._freed: dict[str, int] = {}  # by path: the bytes that a file had before it was cut short
        self._thread = 0
        here = _AT_FDCWD
        # Each call's number on x86_64 and on aarch64, and whether it needs space, given its arguments.
        checks: dict[str, tuple[int | None, int | None, Check]] = {
            "write": (1, 64, lambda fd, _, size, *rest: self._grows(fd, size)),
            "pwrite64": (18, 68, lambda fd, _, size, at, *rest: self._grows(fd, size, at)),
            "writev": (20, 66, lambda fd, vectors, count, *rest: self._grows_by(fd, vectors, count, -1)),
            "pwritev": (296, 70, self._grows_by),
            "pwritev2": (328, 287, self._grows_by),
            "sendfile": (40, 71, lambda fd, source, _, size, *rest: self._copies(source, 0, fd, 0, size)),
            "splice": (275, 76, self._copies),
            "copy_file_range": (326, 285, self._copies),
            "fallocate": (*FALLOCATE, self._allocates),
            "open": (2, None, lambda path, flags, *rest: self._opens(here, path, flags)),
            "creat": (85, None, lambda path, *rest: self._opens(here, path, os.O_CREAT | os.O_TRUNC)),
            "openat": (257, 56, self._opens),
            "openat2": (437, 437, lambda at, path, how, *rest: self._opens(at, path, self._number_at(how))),
            "mkdir": (83, None, lambda path, *rest: self._creates(here, path)),
            "mkdirat": (258, 34, self._creates),
            "mknod": (133, None, lambda path, *rest: self._creates(here, path)),
            "mknodat": (259, 33, self._creates),
            "symlink": (88, None, lambda _, path, *rest: self._creates(here, path)),
            "symlinkat": (266, 36, lambda _, at, path, *rest: self._creates(at, path)),
            "link": (86, None, lambda _, path, *rest: self._creates(here, path)),
            "linkat": (265, 37, lambda _, __, at, path, *rest: self._creates(at, path)),
            "ftruncate": (77, 46, lambda fd, *rest: self._note_cut(self._fd_link(fd))),
            "truncate": (76, 45, lambda path, *rest: self._note_cut(self._path(here, path))),
        }
        column = list(ARCHITECTURES).index(os.uname().machine)
        self._checks = {row[column]: row[2] for row in checks.values()}

    def needs_space(self, thread: int, call: Syscall) -> bool:
        if (check := self._checks.get(call.number)) is None:
            return False
        self._thread = thread
        try:
            return check(*call.arguments)
        except (OSError, OverflowError, ValueError, struct.error):
            return False  # a bad argument, which the kernel will name better

    def has(self, path: str | bytes) -> bool:
        """Whether a path, absolute or below /proc, is on a full mount."""
        with opened(path, os.O_PATH, self._proc) as descriptor:
            return self._fd_info(f"self/fdinfo/{descriptor}")[2] in self._mount_ids

    def read(self, path: str) -> bytes:
        """A file below /proc."""
        with open(os.open(path, os.O_RDONLY, dir_fd=self._proc), "rb") as file:
            return file.read()

    def _grows(self, fd: int, size: int, at: int = -1) -> bool:
        position, flags, mount_id = self._fd_info(f"{self._thread}/fdinfo/{ctypes.c_int(fd).value}")
        if mount_id not in self._mount_ids or size == 0:
            return False
        status = os.stat(link := self._fd_link(fd), dir_fd=self._proc)
        if not stat.S_ISREG(status.st_mode):
            return False
        start = status.st_size if flags & os.O_APPEND else position if ctypes.c_long(at).value < 0 else at
        return start + size > max(
            _allocated(status), self._freed.get(os.readlink(link, dir_fd=self._proc), 0)
        )

    def _grows_by(self, fd: int, vectors: int, count: int, at: int, *_: int) -> bool:
        pairs = struct.iter_unpack("QQ", self._memory(vectors, min(count, _MAX_VECTORS) * 16))
        return self._grows(fd, sum(size for _, size in pairs), at)

    def _copies(self, source: int, _from: int, fd: int, at_pointer: int, size: int, *_: int) -> bool:
        """Whether a copy grows its target. Programs ask to copy far more than their source has left."""
        if stat.S_ISREG((status := os.stat(self._fd_link(source), dir_fd=self._proc)).st_mode):
            position = self._fd_info(f"{self._thread}/fdinfo/{source}")[0]
            size = min(size, max(status.st_size - position, 0))
        return self._grows(fd, size, self._number_at(at_pointer) if at_pointer else -1)

    def _allocates(self, fd: int, mode: int, at: int, size: int, *_: int) -> bool:
        return not mode & FREEING_MODES and self._grows(fd, size, at)

    def _opens(self, at: int, path: int, flags: int, *_: int) -> bool:
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            return self.has(self._path(at, path))
        if flags & os.O_CREAT and self._creates(at, path):
            return True
        return bool(flags & os.O_TRUNC) and self._note_cut(self._path(at, path))

    def _creates(self, at: int, path: int, *_: int) -> bool:
        target = self._path(at, path).rstrip(b"/")
        try:
            os.lstat(target, dir_fd=self._proc)
        except FileNotFoundError:
            return self.has(os.path.dirname(target))
        return False

    def _note_cut(self, path: str | bytes) -> bool:
        """Allow a truncation, and remember the old size, up to which the file may be written again."""
        with opened(path, os.O_PATH, self._proc) as descriptor:
            name = os.readlink(f"self/fd/{descriptor}", dir_fd=self._proc)
            self._freed[name] = max(self._freed.pop(name, 0), _allocated(os.fstat(descriptor)))
        if len(self._freed) > _MAX_REMEMBERED:
            del self._freed[next(iter(self._freed))]
        return False

    def _fd_info(self, fdinfo: str) -> tuple[int, int, int]:
        """An open file's position, flags and mount."""
        _, position, _, flags, _, mount_id = self.read(fdinfo).split()[:6]
        return int(position), int(flags, 8), int(mount_id)

    def _fd_link(self, fd: int) -> str:
        return f"{self._thread}/fd/{ctypes.c_int(fd).value}"

    def _path(self, at: int, pointer: int) -> bytes:
        """A call's path argument, as a path below /proc."""
        path = self._memory(pointer, _PATH_MAX).partition(b"\0")[0]
        if path.startswith(b"/"):
            return f"{self._thread}/root".encode() + path
        start = f"{self._thread}/cwd" if ctypes.c_int(at).value == _AT_FDCWD else self._fd_link(at)
        return f"{start}/".encode() + path

    def _number_at(self, pointer: int) -> int:
        return int(struct.unpack("Q", self._memory(pointer, 8))[0])

    def _memory(self, address: int, size: int) -> bytes:
        with opened(f"{self._thread}/mem", dir_fd=self._proc) as memory:
            return os.pread(memory, size, address)


def _allocated(status: os.stat_result) -> int:
    """How far a file can be written with no new block. Where a sparse one has its holes is not known."""
    return -(-status.st_size // _BLOCK) * _BLOCK if status.st_blocks * 512 >= status.st_size else 0
