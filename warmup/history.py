"""Forecasts rates of creates for the warm pools, from a short memory where demand moves and a long one elsewhere."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeVar

from traforetto.common.protocol.pools import HISTORY_HALF_LIVES

Stream = TypeVar("Stream")

_LEAST_SECONDS = 30  # so that a fleet's first create does not look like a flood
# A count's surprise is its squared error over the count expected. By chance alone it averages a half.
_FEWEST_EXPECTED = 0.5
_BURST_SURPRISE = 8  # from here on, one stream's count is believed by itself
_MAX_SURPRISE_SHARED = 4  # so that one stream's burst does not shorten the memory of all
_MARGIN = 2.5  # standard deviations by which all together have to pass chance


class RateHistory:
    """The creates of one client and key, as a decayed count for each half-life."""

    def __init__(self, now: float) -> None:
        self.last_at = now
        self._counts = [0.0] * len(HISTORY_HALF_LIVES)

    def add(self, at: float) -> None:
        latest = max(at, self.last_at)
        self._counts = [
            count + 0.5 ** ((latest - at) / half_life)
            for count, half_life in zip(self.counts(latest), HISTORY_HALF_LIVES, strict=True)
        ]
        self.last_at = latest

    def counts(self, now: float) -> list[float]:
        age = now - self.last_at
        return [
            count * 0.5 ** (age / half_life)
            for count, half_life in zip(self._counts, HISTORY_HALF_LIVES, strict=True)
        ]


def seconds_counted(half_life: float, history_seconds: float = math.inf) -> float:
    """The decayed count that one create a second reaches in that time."""
    return half_life / math.log(2) * (1 - math.pow(0.5, max(history_seconds, _LEAST_SECONDS) / half_life))


def forecast(histories: Mapping[Stream, Sequence[float]], history_seconds: float) -> dict[Stream, float]:
    """Estimate creates a second. Each shorter memory corrects the longer as far as it differs by more than chance."""
    *shorter, longest = (seconds_counted(half_life, history_seconds) for half_life in HISTORY_HALF_LIVES)
    rates = [counts[-1] / longest for counts in histories.values()]
    for index, seconds in reversed(list(enumerate(shorter))):
        expected = [rate * seconds for rate in rates]
        errors = [counts[index] - mean for counts, mean in zip(histories.values(), expected, strict=True)]
        surprises = [
            error**2 / (mean + _FEWEST_EXPECTED) for error, mean in zip(errors, expected, strict=True)
        ]
        # The shortest memory holds too few creates to show that demand as a whole has moved.
        trust = _trust_in_a_shift(expected, surprises) if index else 0
        rates = [
            rate + error / seconds * max(trust, 1 - _BURST_SURPRISE / max(surprise, _BURST_SURPRISE))
            for rate, error, surprise in zip(rates, errors, surprises, strict=True)
        ]
    return dict(zip(histories, rates, strict=True))


def _trust_in_a_shift(expected: Sequence[float], surprises: Sequence[float]) -> float:
    """James and Stein's shrinkage: the part of the surprise that chance does not explain."""
    chance = sum(mean / (mean + _FEWEST_EXPECTED) for mean in expected) / 2
    chance += _MARGIN * math.sqrt(chance)
    seen = sum(min(surprise, _MAX_SURPRISE_SHARED) for surprise in surprises)
    return 1 - chance / seen if seen > chance else 0
