"""Folders that a guest has written to, and may have made unreadable or absurdly deep."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from uuid import uuid4

from traforetto.worker.errors import DriverError
from traforetto.worker.host.as_owner import AS_OWNER, subordinate_ids
from traforetto.worker.host.freeing import in_background
from traforetto.worker.host.priority import NICELY

_SMALL_TREE_ENTRIES = 200
_SMALL_TREE_BYTES = 1024 * 1024
TRASH = "trash"  # a folder in the state folder, which is emptied at each start
TRANSFERS = "transfers"  # another such, for layers on their way to or from a registry
_TOOL_SECONDS = 600


async def remove_tree(path: Path, trash: Path | None = None) -> None:
    """A small tree may move to the folder `trash` and go a moment later, so that its caller waits for no device."""
    await asyncio.to_thread(_remove_tree, path, trash)


async def disk_usage(*paths: Path) -> int:
    """Bytes on disk. What cannot be read counts as empty."""
    done = await asyncio.to_thread(_run, "du", "-skxc", *paths)
    return int(done.stdout.split()[-2]) * 1024 if done.stdout else 0


def file_bytes(paths: Iterable[Path]) -> int:
    """Bytes on disk of a few files, any of which may have just gone."""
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
    """Most are, and then need no process. It opens their folders on the way; nothing runs in them any more."""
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
