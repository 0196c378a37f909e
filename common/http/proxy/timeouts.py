"""The timeout for traffic with a guest's port, which the proxy and the tunnels share."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from traforetto.common.api.errors import ApiError


@asynccontextmanager
async def stall_timeout(port: int, seconds: float) -> AsyncIterator[Callable[[], None]]:
    """Raise `port_timeout` after `seconds` without progress. Yields the function that reports progress."""

    def progressed() -> None:
        if not deadline.expired():
            deadline.reschedule(asyncio.get_running_loop().time() + seconds)

    try:
        async with asyncio.timeout(seconds) as deadline:
            yield progressed
    except TimeoutError:
        message = f"traffic with port {port} stalled for {seconds:g} s; check the server in the guest"
        raise ApiError("port_timeout", message, port=port) from None
