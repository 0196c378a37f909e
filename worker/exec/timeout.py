"""The timeouts of execs, which do not count the time for which the worker has frozen their guest."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from traforetto.worker.exec.record import ExecRecord

Freeze = Literal["copy", "hibernation", "full_disk"]
_MIN_SECONDS_LEFT = 1  # after a restart, since it may have ended in time while nobody looked


def deadline_in(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.now(UTC) + timedelta(seconds=seconds)


def seconds_left(record: ExecRecord) -> float | None:
    """Return what remains of the timeout of an exec that an earlier worker stored."""
    if record.deadline is None:
        return record.frozen_seconds_left
    return max((record.deadline - datetime.now(UTC)).total_seconds(), _MIN_SECONDS_LEFT)


@dataclass(eq=False, repr=False)
class ExecTimer:
    """One exec's timer. Its record has a deadline while it runs, and the seconds left while it is paused."""

    _record: ExecRecord
    _seconds_left: float
    _save: Callable[[], None]
    _on_expiry: Callable[[], None]
    _timer: asyncio.TimerHandle | None = None

    def run(self) -> None:
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(self._seconds_left, self._on_expiry)
        if self._record.deadline is None:
            self._record.deadline, self._record.frozen_seconds_left = deadline_in(self._seconds_left), None
            self._save()

    def pause(self) -> None:
        self.stop()
        if self._record.deadline is not None:
            self._record.deadline, self._record.frozen_seconds_left = None, self._seconds_left
            self._save()

    def stop(self) -> None:
        if self._timer is not None:
            self._seconds_left = max(self._timer.when() - asyncio.get_running_loop().time(), 0)
            self._timer.cancel()
            self._timer = None


class ExecTimers:
    """All the timers of one sandbox. They run only while nothing has frozen its guest."""

    def __init__(self) -> None:
        self._all: set[ExecTimer] = set()
        self._freezes: set[Freeze] = set()

    def add(self, timeout: ExecTimer) -> None:
        self._all.add(timeout)
        if self._freezes:
            timeout.pause()
        else:
            timeout.run()

    def remove(self, timeout: ExecTimer) -> None:
        self._all.discard(timeout)
        timeout.stop()

    def pause(self, cause: Freeze) -> None:
        self._freezes.add(cause)
        for timeout in self._all:
            timeout.pause()

    def resume(self, cause: Freeze) -> None:
        self._freezes.discard(cause)
        if not self._freezes:
            for timeout in self._all:
                timeout.run()
