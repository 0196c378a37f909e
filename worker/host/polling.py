"""Waiting for a change that the kernel sends no event for, such as the end of a process that is not our child."""

import asyncio
import time
from collections.abc import Callable


async def poll_until(done: Callable[[], bool], seconds: float) -> bool:
    """Wait until `done()` is true. Returns False if it is still not after `seconds`."""
    deadline, pause = time.monotonic() + seconds, 0.001
    while not done():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return True
