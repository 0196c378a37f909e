"""Closes, unlinks and unmounts in threads, since freeing blocks can wait on the device behind every other writer."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

_threads = ThreadPoolExecutor(2, "freeing")
_unmounting_threads = ThreadPoolExecutor(8, "unmounting")
_backlog = threading.Semaphore(1024)


def in_background(free: Callable[[], object]) -> None:
    if _backlog.acquire(blocking=False):
        _threads.submit(free).add_done_callback(lambda _: _backlog.release())
    else:
        free()


def close_in_background(descriptor: int) -> None:
    in_background(partial(os.close, descriptor))


def unmount_in_background(descriptor: int) -> Future[None]:
    """Close a mount's descriptor in a thread. If it is the last one, that flushes the file system."""
    return _unmounting_threads.submit(os.close, descriptor)


def unlink_in_background(path: str | Path) -> None:
    """Remove a file's name now, and free its blocks in a thread."""
    with suppress(FileNotFoundError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.unlink(path)
        finally:
            close_in_background(descriptor)
