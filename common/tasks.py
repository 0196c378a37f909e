"""Background tasks with an owner, which sees their errors and cancels them."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.disk_full import is_disk_full
from traforetto.common.supervisor import supervise

log = structlog.get_logger()
T = TypeVar("T")


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()
        self._home = contextvars.copy_context()

    def spawn(self, work: Coroutine[Any, Any, T], *, detached: bool = False) -> asyncio.Task[T]:
        """Start a task. A detached one leaves behind the log fields and the trace of the current request."""
        task = asyncio.create_task(
            work, name=getattr(work, "__qualname__", None), context=self._home.copy() if detached else None
        )
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def keep_running(self, name: str, run: Callable[[], Awaitable[T]]) -> asyncio.Task[T]:
        """Start a long-lived loop that is restarted if it dies, and then shows in `/health` as `loop.<name>`.

        Pass the function and not its coroutine: `tasks.keep_running("disk_watch", watch.run)`, with `partial` for
        arguments. `/health` is public, so the name is a fixed word, with no id in it. A loop that returns is done.
        """
        task = self.spawn(supervise(name, run), detached=True)
        task.set_name(name)
        return task

    async def finish(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for work that must run to its end even if the waiter is cancelled."""
        return await asyncio.shield(self.spawn(work))

    async def drain(self) -> None:
        while running := self._running - {asyncio.current_task()}:
            await asyncio.wait(running)

    async def close(self) -> None:
        for task in self._running - {asyncio.current_task()}:
            task.cancel()
        await self.drain()

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        # An ApiError is a result for whoever awaits the task.
        if task.cancelled() or (error := task.exception()) is None or isinstance(error, ApiError):
            return
        if is_disk_full(error):  # no fault of the code, so no traceback
            log.warning("disk_full", task=task.get_name())
        else:
            log.error("task_failed", task=task.get_name(), exc_info=error)


async def first_to_end(*sides: Awaitable[object]) -> None:
    """Run all until one ends, and cancel the rest. Of those that end together, the first given decides."""
    tasks = [asyncio.ensure_future(side) for side in sides]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
