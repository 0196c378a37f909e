"""Running the two directions of a stream, and giving up on one that stalls."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from traforetto.common.errors import ApiError


async def first_to_end(*sides: Coroutine[Any, Any, object]) -> None:
    """Cancels the rest. Of sides that end together, the one given first decides the outcome."""
    tasks = [asyncio.create_task(side) for side in sides]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@asynccontextmanager
async def stall_timeout(port: int, seconds: float) -> AsyncIterator[Callable[[], None]]:
    """Gives a function to call on progress, which starts the wait anew."""

    def progressed() -> None:
        if not deadline.expired():
            deadline.reschedule(asyncio.get_running_loop().time() + seconds)

    try:
        async with asyncio.timeout(seconds) as deadline:
            yield progressed
    except TimeoutError:
        message = f"traffic with port {port} stalled for {seconds:g} s; check the server in the guest"
        raise ApiError("port_timeout", message, port=port) from None
