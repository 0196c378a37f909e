"""Restarts background loops that die, and reports them to `/health`."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

import structlog

from traforetto.common.backoff import backoff_seconds

log = structlog.get_logger()
T = TypeVar("T")

FIRST_PAUSE_SECONDS = 0.1
MAX_PAUSE_SECONDS = 10
RECOVERY_SECONDS = 60  # how long a restarted loop must run before it counts as healthy again


@dataclass(eq=False)
class _Loop:
    name: str
    healthy_from: float = -math.inf


# One set for the whole process, so that `/health` also sees loops that a driver started on its own.
_loops: set[_Loop] = set()


async def supervise(
    name: str, run: Callable[[], Awaitable[T]], *, fatal: tuple[type[Exception], ...] = ()
) -> T:
    """Call `run` until it returns, and again after a growing pause each time that it raises.

    Each failure is logged, and `failing_loops` has `name` until the loop has run for a minute. Only cancelling the
    caller, or one of the `fatal` errors, ends the loop early. Most callers want `Tasks.keep_running`.
    """
    loop, failures = _Loop(name), 0
    _loops.add(loop)
    try:
        while True:
            try:
                return await run()
            except fatal:
                raise
            except (Exception, asyncio.CancelledError) as error:
                # A loop also gets CancelledError when it awaits a task that somebody else has cancelled.
                task = asyncio.current_task()
                if task is not None and task.cancelling():
                    raise
                failures = 1 if time.monotonic() >= loop.healthy_from else failures + 1
                pause = backoff_seconds(failures, FIRST_PAUSE_SECONDS, MAX_PAUSE_SECONDS)
                log.error("loop_failed", loop=name, restart_seconds=pause, exc_info=error)
            loop.healthy_from = time.monotonic() + pause + RECOVERY_SECONDS
            await asyncio.sleep(pause)
    finally:
        _loops.discard(loop)


def failing_loops() -> list[str]:
    """The names of this process's supervised loops that have died lately."""
    now = time.monotonic()
    return sorted({loop.name for loop in _loops.copy() if now < loop.healthy_from})
