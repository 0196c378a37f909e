"""Gives blocks back beside the event loop. That can wait on the device, behind every other writer."""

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


def close_aside(descriptor: int) -> None:
    in_background(partial(os.close, descriptor))


def unmount_aside(descriptor: int) -> Future[None]:
    """Close what may be the last hold on a mount. That flushes a file system, so it never happens in the caller."""
    return _unmounting_threads.submit(os.close, descriptor)


def unlink_in_background(path: str | Path) -> None:
    """The name goes at once."""
    with suppress(FileNotFoundError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.unlink(path)
        finally:
            close_aside(descriptor)
