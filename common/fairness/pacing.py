"""Shares the event loop's time between clients.

Work is counted as it is done. A client that is past its share then takes its next steps one at a time, and
while another client is being served it also rests between them. Alone, it has the whole loop.
"""

import asyncio
import gc
import threading
import time
import types
from collections.abc import Callable, Coroutine, Generator, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_SHARE = 0.5
_BURST_SECONDS = 0.01
_ACTIVE_SECONDS = 0.25
_MAX_REST_SECONDS = 2
_LONG_STEP_SURCHARGE = 5
# The SSH library works in callbacks, which cannot be timed from outside, so what it moves has a price.
_SECONDS_PER_CHUNK = 50e-6
_SECONDS_PER_BYTE = 3e-9


class _Collector(threading.local):
    """The time that a thread has spent collecting garbage, which is no one client's doing."""

    seconds = 0.0

    def note(self, phase: str, details: object) -> None:
        self.seconds += time.thread_time() * (-1 if phase == "start" else 1)


_collector = _Collector()
gc.callbacks.append(_collector.note)


def _processor_seconds() -> float:
    return time.thread_time() - _collector.seconds


class Stopwatch:
    """Times one step. Processor time takes a system call, so it is read only while clients share the loop."""

    shared_until = 0.0

    def __init__(self) -> None:
        now = time.monotonic()
        self._clock = _processor_seconds if now < self.shared_until else time.monotonic
        self._began = now if self._clock is time.monotonic else self._clock()

    def seconds(self) -> float:
        return self._clock() - self._began


class Activity:
    """When the last two clients to send a request did so."""

    def __init__(self) -> None:
        self._last = self._before = ("", -_ACTIVE_SECONDS)

    def note(self, client_id: str) -> None:
        if client_id != self._last[0]:
            self._before = self._last
            Stopwatch.shared_until = time.monotonic() + _ACTIVE_SECONDS
        self._last = (client_id, time.monotonic())

    def others_than(self, client_id: str) -> bool:
        _, moment = self._before if client_id == self._last[0] else self._last
        return time.monotonic() - moment < _ACTIVE_SECONDS


class Pacer:
    """Counts one client's time on the event loop, and makes it wait its turn when it is over its share."""

    def __init__(self, contended: Callable[[], bool] = lambda: False) -> None:
        self._contended = contended
        self._paid_at = 0.0
        # Two queues, so that a client's short requests do not wait behind its own streams.
        self._requests = asyncio.Lock()
        self._streams = asyncio.Lock()

    @property
    def owing(self) -> bool:
        return self._paid_at - time.monotonic() > _BURST_SECONDS

    def add(self, seconds: float) -> None:
        self._paid_at = max(self._paid_at, time.monotonic()) + seconds / _SHARE

    async def request_turn(self) -> None:
        if self._requests.locked() or (self.owing and self._contended()):
            await self._take_turn(self._requests)

    async def stream_turn(self, moved_bytes: int) -> None:
        if self.owing or self._streams.locked():
            await self._take_turn(self._streams)
        self.add(_SECONDS_PER_CHUNK + moved_bytes * _SECONDS_PER_BYTE)

    async def next_step(self) -> None:
        """Yield to other clients. Call it between the steps of anything long."""
        await asyncio.sleep(0)  # a step is counted as it ends
        await self.stream_turn(0)

    @contextmanager
    def long_step(self) -> Iterator[None]:
        """Charge for work that cannot be split. All others wait it out, so it costs several times its length."""
        watch = Stopwatch()
        try:
            yield
        finally:
            self.add(_LONG_STEP_SURCHARGE * watch.seconds())

    async def metered(
        self, work: Callable[P, Coroutine[Any, Any, T]], *args: P.args, **kwargs: P.kwargs
    ) -> T:
        """Run `work` and charge its time. A task needs this; a request is charged by its connection."""
        return await timed(work(*args, **kwargs), self.add)

    async def _take_turn(self, queue: asyncio.Lock) -> None:
        async with queue:
            now = time.monotonic()
            max_debt = _MAX_REST_SECONDS if self._contended() else 0
            self._paid_at = min(self._paid_at, now + _BURST_SECONDS + max_debt)
            await asyncio.sleep(max(self._paid_at - now - _BURST_SECONDS, 0) if max_debt else 0)


@types.coroutine
def timed(work: Coroutine[Any, Any, T], spent: Callable[[float], None]) -> Generator[Any, Any, T]:
    """Run `work`, and tell `spent` the processor time of each of its steps."""
    step: Callable[[Any], Any] = work.send
    given = None
    while True:
        watch = Stopwatch()
        try:
            awaited = step(given)
        except StopIteration as done:
            result: T = done.value
            return result
        finally:
            given = None
            spent(watch.seconds())
        try:
            step, given = work.send, (yield awaited)
        except BaseException as error:
            step, given = work.throw, error
