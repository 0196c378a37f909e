"""Folders that a guest has written to, and may have made unreadable or absurdly deep."""

import asyncio
import os
import shutil
import subprocess
from pathlib import Path

from traforetto.worker.drivers.base import DriverError


async def remove_tree(path: Path) -> None:
    await asyncio.to_thread(_remove_tree, path)


async def disk_usage(path: Path) -> int:
    """Bytes on disk. Folders that cannot be read count as empty."""
    done = await asyncio.to_thread(
        lambda: subprocess.run(["du", "-skx", path], capture_output=True, timeout=600)
    )
    return int(done.stdout.split()[0]) * 1024 if done.stdout else 0


def _open_folders(path: Path) -> None:
    """Even an untouched overlay leaves some with no permissions. Nothing runs in them any more."""
    for parent, names, _ in os.walk(path):
        for folder in (os.path.join(parent, name) for name in names):
            if not os.path.islink(folder):
                os.chmod(folder, 0o700)


def _remove_tree(path: Path) -> None:
    try:
        if os.geteuid() != 0:
            _open_folders(path)
        shutil.rmtree(path)
    except (OSError, RecursionError):
        if not os.path.lexists(path):
            return
        # These tools walk any depth, and follow no link on the way down.
        subprocess.run(["chmod", "-R", "u+rwX", path], capture_output=True, timeout=600)
        done = subprocess.run(["rm", "-rf", path], capture_output=True, timeout=600)
        if done.returncode != 0:
            raise DriverError(f"cannot remove {path}: {done.stderr[:300].decode(errors='replace')}") from None
