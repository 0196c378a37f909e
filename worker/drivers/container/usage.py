"""How much of the host's disk a container takes.

As a program, it prints what `unnamed_files` finds from inside a guest's user namespace: `SERVER PID...`.
"""

import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from traforetto.common.limits import KIB
from traforetto.worker.drivers.container import syscalls as linux
from traforetto.worker.drivers.container.programs import own_program, run_program
from traforetto.worker.drivers.trees import disk_usage

_DELETED = " (deleted)"
_IN_MEMORY = ("/dev/", "/memfd:", "/SYSV", "/[")  # which the memory limit counts


class Unnamed(NamedTuple):
    size_bytes: int
    holders: list[int]


async def tree_bytes(folder: Path) -> int:
    if os.geteuid() == 0:
        return await disk_usage(folder)
    stdout = (await run_program(*own_program("layers"), "size", folder)).stdout
    return int(stdout.split()[0]) * KIB if stdout else 0


async def unnamed_files_within(server: int, pids: list[int]) -> Unnamed:
    """For a guest on subordinate ids, whose open files are closed to the worker's user."""
    ran = await run_program(*own_program("usage"), *map(str, (server, *pids)))
    return Unnamed(*json.loads(ran.stdout)) if ran.code == 0 else Unnamed(0, [])


def unnamed_files(pids: Iterable[int]) -> Unnamed:
    """Deleted files that these keep open or mapped, which no walk of the folders finds."""
    sizes: dict[int, int] = {}
    holders = []
    for pid in pids:
        with suppress(OSError):
            held = [found for found in (*_open(pid), *_mapped(pid)) if found[1]]
            for inode, size in held:
                sizes[inode] = max(size, sizes.get(inode, 0))
            holders += [pid] if held else []
    return Unnamed(sum(sizes.values()), holders)


def _open(pid: int) -> Iterator[tuple[int, int]]:
    for descriptor in os.listdir(f"/proc/{pid}/fd"):
        path = f"/proc/{pid}/fd/{descriptor}"
        with suppress(OSError):
            if _is_unnamed(os.readlink(path)) and stat.S_ISREG((facts := os.stat(path)).st_mode):
                yield facts.st_ino, 0 if facts.st_nlink else facts.st_blocks * 512


def _mapped(pid: int) -> Iterator[tuple[int, int]]:
    with open(f"/proc/{pid}/maps", errors="replace") as maps:
        for line in maps:
            if line.endswith(f"{_DELETED}\n"):
                span, _, _, _, inode, name = line[:-1].split(maxsplit=5)
                if _is_unnamed(name):
                    start, end = (int(address, 16) for address in span.split("-"))
                    try:
                        facts = os.stat(f"/proc/{pid}/map_files/{start:x}-{end:x}")
                        yield int(inode), 0 if facts.st_nlink else facts.st_blocks * 512
                    except OSError:  # only root may look, and the mapping's length has to do
                        yield int(inode), end - start


def _is_unnamed(name: str) -> bool:
    return name.endswith(_DELETED) and not name.startswith(_IN_MEMORY)


if __name__ == "__main__":
    linux.join_user_namespace(int(sys.argv[1]))
    print(json.dumps(unnamed_files(map(int, sys.argv[2:]))))
