"""Backoff for the warm pool: the keys whose guests have been failing, and when each may be tried again."""

from dataclasses import dataclass

from cachetools import FIFOCache

from traforetto.common.backoff import backoff_seconds
from traforetto.common.protocol.pools import PoolKey

_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 300
_REMEMBERED_SECONDS = 3600
_MAX_KEYS = 256


@dataclass(frozen=True, slots=True)
class Failure:
    rounds: int
    retry_at: float
    reason: str
    warmup_digest: str

    def failing(self, now: float) -> bool:
        """Whether the key loses its share of the pool for now. One bad round may be chance, so it takes two."""
        return self.rounds > 1 and now < self.retry_at


class Backoff:
    def __init__(self) -> None:
        self._failures: FIFOCache[PoolKey, Failure] = FIFOCache(_MAX_KEYS)

    def __contains__(self, key: PoolKey) -> bool:
        return key in self._failures

    def pausing(self, key: PoolKey, now: float) -> bool:
        return key in self._failures and now < self._failures[key].retry_at

    def recent(self, now: float) -> dict[PoolKey, Failure]:
        failures = self._failures.items()
        return {key: failure for key, failure in failures if now - failure.retry_at < _REMEMBERED_SECONDS}

    def fail(self, key: PoolKey, reason: str, warmup_digest: str, now: float) -> None:
        """Note a failure. Those that come together are one round, or a bad moment would pause a key for minutes."""
        self.forgive_other_scripts(key, warmup_digest)
        earlier = self.recent(now).get(key)
        if earlier is not None and now < earlier.retry_at:
            rounds, retry_at = earlier.rounds, earlier.retry_at
        else:
            rounds = earlier.rounds + 1 if earlier else 1
            retry_at = now + backoff_seconds(rounds, _FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS)
        self._failures[key] = Failure(rounds, retry_at, reason, warmup_digest)

    def clear(self, key: PoolKey) -> None:
        self._failures.pop(key, None)

    def forgive_other_scripts(self, key: PoolKey, warmup_digest: str) -> None:
        if key in self._failures and self._failures[key].warmup_digest != warmup_digest:
            self.clear(key)
