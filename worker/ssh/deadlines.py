"""Deadlines for a guest's responses. They stop while the worker pauses the guest, and restart when a queue moves."""

import asyncio
from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager

from traforetto.worker.ssh.channel import guest_unreachable

Task = asyncio.Task[object] | None


class Deadlines:
    def __init__(self) -> None:
        self._running = True
        self._open: dict[asyncio.Timeout, tuple[Task, float]] = {}

    @asynccontextmanager
    async def within(self, seconds: float) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(seconds if self._running else None) as deadline:
                self._open[deadline] = asyncio.current_task(), seconds
                try:
                    yield
                finally:
                    del self._open[deadline]
        except TimeoutError:
            raise guest_unreachable(f"the guest did not answer in {seconds:g} s") from None

    def set_running(self, running: bool) -> None:
        self._running = running
        self.restart({task for task, _ in self._open.values()})

    def restart(self, tasks: Container[Task]) -> None:
        now = asyncio.get_running_loop().time()
        for deadline, (task, seconds) in self._open.items():
            if task in tasks and not deadline.expired():
                deadline.reschedule(now + seconds if self._running else None)


class TurnQueue:
    """Limits how much costly work runs at once. Begun together, it would share a slow guest, and all be late."""

    def __init__(self, deadlines: Deadlines, at_once: int) -> None:
        self._deadlines = deadlines
        self._free = asyncio.Semaphore(at_once)
        self._waiting: set[Task] = set()

    @asynccontextmanager
    async def taken(self) -> AsyncIterator[None]:
        """Hold a turn. One that succeeds counts as progress, and one that fails gives nobody more time."""
        self._waiting.add(task := asyncio.current_task())
        try:
            await self._free.acquire()
        finally:
            self._waiting.discard(task)
        try:
            yield
            self.note_progress()
        finally:
            self._free.release()

    def note_progress(self) -> None:
        """Restart the deadlines of the caller and of all who wait, since the guest has just responded."""
        self._deadlines.restart({asyncio.current_task(), *self._waiting})
