"""Folders that a guest has written to, and may have made unreadable or absurdly deep."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from traforetto.worker.drivers.base import DriverError

_SMALL_TREE_ENTRIES = 200
_TOOL_SECONDS = 600


async def remove_tree(path: Path) -> None:
    await asyncio.to_thread(_remove_tree, path)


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


def _remove_tree(path: Path) -> None:
    if _remove_if_small(path):
        return
    # These tools walk any depth, follow no link on the way down, and do not hold the interpreter's lock.
    if os.geteuid() != 0:
        _run("chmod", "-R", "u+rwX", path)
    if (done := _run("rm", "-rf", path)).returncode != 0:
        raise DriverError(f"cannot remove {path}: {done.stderr[:300].decode(errors='replace')}")


def _remove_if_small(path: Path) -> bool:
    """Most are, and then need no process. Nothing runs in the folders any more."""
    folders, left = [str(path)], _SMALL_TREE_ENTRIES
    try:
        for folder in folders:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if (left := left - 1) < 0:
                        return False
                    if entry.is_dir(follow_symlinks=False):
                        folders.append(entry.path)
                        if os.geteuid() != 0:
                            os.chmod(
                                entry.path, 0o700
                            )  # even an untouched overlay leaves some with no permissions
        shutil.rmtree(path)
    except OSError:
        return not os.path.lexists(path)
    return True


def _run(*argv: str | Path) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(argv, capture_output=True, timeout=_TOOL_SECONDS)
    except subprocess.TimeoutExpired:
        raise DriverError(f"{argv[0]} did not end in {_TOOL_SECONDS} s") from None
