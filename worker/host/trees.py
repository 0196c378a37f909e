"""Removes and measures folders that a guest has written to, and may have made unreadable or absurdly deep."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple
from uuid import uuid4

from traforetto.common.api.limits import KIB
from traforetto.common.subprocesses import run_subprocess
from traforetto.worker.errors import DriverError
from traforetto.worker.host.as_owner import AS_OWNER, subordinate_ids
from traforetto.worker.host.freeing import in_background
from traforetto.worker.host.priority import NICELY

_SMALL_TREE_ENTRIES = 200
_SMALL_TREE_BYTES = 1024 * 1024
TRASH = "trash"  # a folder in the state folder, which is emptied at each start
TRANSFERS = "transfers"  # another such, for layers on their way to or from a registry
_TOOL_SECONDS = 600
_MEASURE = 'cd "$1" && du -sx --inodes . | { du -skx .; cat; }'  # both walks run at once


class TreeUsage(NamedTuple):
    size_bytes: int
    files: int


async def remove_tree(path: Path, trash: Path | None = None) -> None:
    """Remove a folder. Given `trash`, a small one is moved there first, so that the caller waits for no device."""
    await asyncio.to_thread(_remove_tree, path, trash)


async def tree_usage(folder: Path, *, as_owner: bool = True) -> TreeUsage:
    """Measure a folder. `as_owner` lets a worker that is not root read all of it; what it cannot counts as empty."""
    # The priority drops last: Python is slow to start at a low one, and the guest goes on writing.
    prefix = AS_OWNER if as_owner and os.geteuid() != 0 else ()
    done = await run_subprocess([*prefix, *NICELY, "sh", "-c", _MEASURE, "sh", folder])
    kib, files, *_ = [*map(int, done.stdout.split()[::2]), 0, 0]
    return TreeUsage(kib * KIB, files)


def file_bytes(paths: Iterable[Path]) -> int:
    """The bytes on disk of a few files, any of which may have just been deleted."""
    total = 0
    for path in paths:
        with suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total


def _remove_tree(path: Path, trash: Path | None = None) -> None:
    try:
        if _is_small(path):
            if trash is None:
                return shutil.rmtree(path)
            trash.mkdir(0o700, exist_ok=True)
            return in_background(partial(shutil.rmtree, path.rename(trash / uuid4().hex), ignore_errors=True))
    except OSError:
        if not os.path.lexists(path):
            return None
    # These tools walk any depth, follow no link on the way down, and do not hold the interpreter's lock.
    if os.geteuid() != 0 and not subordinate_ids():
        _run("chmod", "-R", "u+rwX", path)
    if (done := _run(*(AS_OWNER if subordinate_ids() else ()), "rm", "-rf", path)).returncode != 0:
        raise DriverError(f"cannot remove {path}: {done.stderr[:300].decode(errors='replace')}")
    return None


def _is_small(path: Path) -> bool:
    """Whether a tree is small enough to remove without a process. It makes its folders readable on the way."""
    # Nothing runs in it any more, so its paths cannot change.
    folders, count, size = [str(path)], 0, 0
    for folder in folders:
        with os.scandir(folder) as entries:
            for entry in entries:
                count, size = count + 1, size + entry.stat(follow_symlinks=False).st_size
                if count > _SMALL_TREE_ENTRIES or size > _SMALL_TREE_BYTES:
                    return False
                if entry.is_dir(follow_symlinks=False):
                    folders.append(entry.path)
                    if os.geteuid() != 0:  # even an untouched overlay leaves some with no permissions
                        os.chmod(entry.path, 0o700)
    return True


def _run(*argv: str | Path) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run([*NICELY, *argv], capture_output=True, timeout=_TOOL_SECONDS)
    except subprocess.TimeoutExpired:
        raise DriverError(f"{argv[0]} did not end in {_TOOL_SECONDS} s") from None
