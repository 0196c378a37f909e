"""Running a service until it is told to stop."""

import asyncio
import gc
import signal
from collections.abc import Coroutine
from typing import Any

import uvloop


def run_until_signalled(service: Coroutine[Any, Any, None]) -> None:
    """The first signal cancels the service, which then clears up. Later ones must not cut that short."""

    async def supervise() -> None:
        task = asyncio.create_task(service)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, stop)
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

    # What the imports made lives for good, so the collector need not pause requests to walk it.
    gc.freeze()
    gc.set_threshold(10_000)  # most of what a request makes is gone before the collector need look
    uvloop.run(supervise())
