"""Chooses the state folder of `dev`, and keeps a second `dev` out of it."""

import asyncio
import fcntl
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import click

from traforetto.common.api.errors import StartupError
from traforetto.worker.errors import DriverError
from traforetto.worker.host.trees import remove_tree
from traforetto.worker.settings import default_state_dir

_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class StateFolder:
    path: Path
    temporary: bool
    watchdog_lock: int  # a locked file, which the watchdog inherits and so holds for longer than `dev`


@asynccontextmanager
async def claimed_state_folder(named: Path | None, port: int, embedded: bool) -> AsyncIterator[StateFolder]:
    """Lock the folder, once the watchdog of an earlier `dev` has finished in it."""
    async with AsyncExitStack() as stack:
        temporary = embedded and named is None and not port
        if temporary:
            named = _new_temporary_folder()
            stack.push_async_callback(remove_temporary_folder, named)
        if named is None and not port:
            folders = (default_state_dir(f"dev-0{f'-{number}' if number else ''}") for number in count())
            path = next(folder for folder in folders if _try_lock(_open(folder / "dev.lock", stack)))
        else:
            path = named or default_state_dir(f"dev-{port}")
            if not _try_lock(_open(path / "dev.lock", stack)):
                raise StartupError(f"another worker is using {path}; give this one its own --state-dir")
        watchdog_lock = _open(path / "watchdog.lock", stack)
        if not _try_lock(watchdog_lock):
            click.echo("Waiting for the sandboxes of the last run to stop.", err=True)
            while not _try_lock(watchdog_lock):
                await asyncio.sleep(_POLL_SECONDS)
        yield StateFolder(path, temporary, watchdog_lock)


async def remove_temporary_folder(path: Path) -> None:
    with suppress(DriverError):
        await remove_tree(path)


def _new_temporary_folder() -> Path:
    parent = default_state_dir("embedded")
    with suppress(OSError):
        parent.mkdir(parents=True, exist_ok=True)
    return Path(tempfile.mkdtemp(dir=parent if parent.is_dir() else None))


def _open(lock: Path, stack: AsyncExitStack) -> int:
    try:
        lock.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(lock, os.O_WRONLY | os.O_CREAT, 0o600)
    except OSError as error:
        raise StartupError(f"cannot use the state folder {lock.parent}: {error.strerror}") from None
    stack.callback(os.close, descriptor)
    return descriptor


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
