"""The reconciler's backoff: after each failure in a row, a create, delete or replacement waits twice as long."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from traforetto.common.backoff import backoff_seconds

_MAX_SECONDS = 300
_FORGOTTEN_SECONDS = 600


class _Pause(NamedTuple):
    failures: int
    until: float


class Pauses:
    def __init__(self, first_seconds: float = 1) -> None:
        self._first_seconds = first_seconds
        self._max_seconds = max(first_seconds, _MAX_SECONDS)
        self._pauses: dict[Hashable, _Pause] = {}

    def record_failure(self, key: Hashable, now: float, *, first_is_free: bool = False) -> None:
        last = self._pauses.get(key)
        if last is None or now > last.until + _FORGOTTEN_SECONDS:
            failures = 0 if first_is_free else 1
        else:
            failures = last.failures + 1
        seconds = backoff_seconds(failures, self._first_seconds, self._max_seconds) if failures else 0
        self._pauses[key] = _Pause(failures, now + seconds)

    def holds(self, key: Hashable, now: float) -> bool:
        return key in self._pauses and now < self._pauses[key].until

    def clear(self, key: Hashable) -> None:
        self._pauses.pop(key, None)

    def next_end(self, now: float) -> float:
        """Seconds until the next pause ends. Old failures are forgotten here."""
        oldest = now - _FORGOTTEN_SECONDS
        self._pauses = {key: pause for key, pause in self._pauses.items() if pause.until >= oldest}
        return min(
            (pause.until - now for pause in self._pauses.values() if pause.until > now), default=math.inf
        )
