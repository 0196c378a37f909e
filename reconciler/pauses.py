"""Growing pauses after failures."""

from collections.abc import Hashable
from dataclasses import dataclass

LONGEST_SECONDS = 300
_FORGOTTEN_SECONDS = 600


@dataclass(frozen=True)
class _Pause:
    seconds: float
    until: float


class Pauses:
    def __init__(self, first_seconds: float = 1) -> None:
        self._first_seconds = first_seconds
        self._pauses: dict[Hashable, _Pause] = {}

    def note_failure(self, key: Hashable, now: float, *, first_is_free: bool = False) -> None:
        last = self._pauses.get(key)
        if last is None or now > last.until + _FORGOTTEN_SECONDS:
            seconds = 0 if first_is_free else self._first_seconds
        else:
            seconds = min(max(2 * last.seconds, self._first_seconds), LONGEST_SECONDS)
        self._pauses[key] = _Pause(seconds, now + seconds)

    def holds(self, key: Hashable, now: float) -> bool:
        return key in self._pauses and now < self._pauses[key].until

    def clear(self, key: Hashable) -> None:
        self._pauses.pop(key, None)

    def next_end(self, now: float) -> float:
        """Seconds until a pause ends."""
        self._pauses = {
            key: one for key, one in self._pauses.items() if now <= one.until + _FORGOTTEN_SECONDS
        }
        return min(
            (one.until - now for one in self._pauses.values() if one.until > now), default=float("inf")
        )
