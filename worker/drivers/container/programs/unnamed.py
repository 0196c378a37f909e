"""Measures the deleted files that a guest's processes keep open, which take disk but which `du` cannot find.

As a program, it looks from inside the guest's user namespace, and prints their bytes: `SERVER PID...`.
"""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress

from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.priority import NICENESS

_DELETED = " (deleted)"
_IN_MEMORY = ("/dev/", "/memfd:", "/SYSV", "/[")  # which the memory limit counts


def unnamed_bytes(pids: Iterable[int]) -> int:
    """The bytes of the deleted files that these processes have open or mapped."""
    sizes: dict[int, int] = {}
    for pid in pids:
        with suppress(OSError):
            for inode, size in (*_open(pid), *_mapped(pid)):
                sizes[inode] = max(size, sizes.get(inode, 0))
    return sum(sizes.values())


def _open(pid: int) -> Iterator[tuple[int, int]]:
    for descriptor in os.listdir(f"/proc/{pid}/fd"):
        path = f"/proc/{pid}/fd/{descriptor}"
        with suppress(OSError):
            if _is_unnamed(os.readlink(path)) and stat.S_ISREG((status := os.stat(path)).st_mode):
                yield status.st_ino, 0 if status.st_nlink else status.st_blocks * 512


def _mapped(pid: int) -> Iterator[tuple[int, int]]:
    with open(f"/proc/{pid}/maps", errors="replace") as maps:
        for line in maps:
            if line.endswith(f"{_DELETED}\n"):
                span, _, _, _, inode, name = line[:-1].split(maxsplit=5)
                if _is_unnamed(name):
                    start, end = (int(address, 16) for address in span.split("-"))
                    try:
                        status = os.stat(f"/proc/{pid}/map_files/{start:x}-{end:x}")
                        yield int(inode), 0 if status.st_nlink else status.st_blocks * 512
                    except OSError:  # only root may look, and the mapping's length has to do
                        yield int(inode), end - start


def _is_unnamed(name: str) -> bool:
    return name.endswith(_DELETED) and not name.startswith(_IN_MEMORY)


if __name__ == "__main__":
    linux.join_namespace(os.open(f"/proc/{sys.argv[1]}/ns/user", os.O_RDONLY))
    os.nice(NICENESS)  # only now: Python is slow to start at a low priority, and the guest goes on writing
    print(unnamed_bytes(map(int, sys.argv[2:])))
