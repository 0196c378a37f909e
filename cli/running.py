"""Runs a service, or a long command, on an event loop until a signal stops it."""

import asyncio
import gc
import signal
from collections.abc import Coroutine
from functools import cache
from typing import Any, TypeVar

try:
    from uvloop import run
except ImportError:  # traforetto-client does without it
    from asyncio import run  # type: ignore[assignment]

T = TypeVar("T")


def run_until_signalled(service: Coroutine[Any, Any, T]) -> T | None:
    """Return the service's result, or None if a signal cancelled it. Later signals do not cut its clean-up short."""

    async def supervise() -> T | None:
        task = asyncio.create_task(service)
        cancel_once = cache(task.cancel)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, cancel_once)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    # What the imports made lives for good, so the collector need not pause requests to walk it.
    gc.freeze()
    gc.set_threshold(10_000)  # most of what a request makes is gone before the collector need look
    return run(supervise())
