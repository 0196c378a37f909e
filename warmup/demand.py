"""A worker's record of demand for warm guests: recent creates, weighted by age, in memory that stays bounded."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from traforetto.common.protocol.pools import PoolKey
from traforetto.warmup.history import RateHistory, seconds_counted

HALF_LIFE_SECONDS = 20 * 60
WINDOW_SECONDS = 60 * 60
BUCKET_SECONDS = 30
MAX_KEYS = 1024
HISTORY_SECONDS = 8 * 60 * 60  # after a key's last create
SECONDS_COUNTED = seconds_counted(HALF_LIFE_SECONDS, WINDOW_SECONDS)  # the demand of one create a second


def weight_at_age(age_seconds: float) -> float:
    return 0.0 if age_seconds > WINDOW_SECONDS else float(0.5 ** (age_seconds / HALF_LIFE_SECONDS))


@dataclass(slots=True)
class _Bucket:
    opened_at: float
    weight: float  # as of opened_at, so that each create in it decays exactly


class _Creates:
    """One key's creates. Their sum is kept ready, since every heartbeat asks for it."""

    def __init__(self, now: float) -> None:
        self.history = RateHistory(now)
        self.buckets: deque[_Bucket] = deque()
        self._sum = 0.0  # as of the first bucket's opening

    def add(self, now: float) -> None:
        self.history.add(now)
        self.drop_old(now)
        if not self.buckets or now - self.buckets[-1].opened_at >= BUCKET_SECONDS:
            self.buckets.append(_Bucket(now, 0.0))
        self.buckets[-1].weight += 1 / weight_at_age(now - self.buckets[-1].opened_at)
        self._sum += 1 / weight_at_age(now - self.buckets[0].opened_at)

    def weight(self, now: float) -> float:
        return self._sum * weight_at_age(now - self.buckets[0].opened_at)

    def drop_old(self, now: float) -> None:
        buckets = self.buckets
        if buckets and now - buckets[0].opened_at > WINDOW_SECONDS:
            while buckets and now - buckets[0].opened_at > WINDOW_SECONDS:
                buckets.popleft()
            self._sum = sum(
                one.weight / weight_at_age(one.opened_at - buckets[0].opened_at) for one in buckets
            )


class ClientDemand:
    """Creates by client and key. They leave the window with their bucket: up to BUCKET_SECONDS early, never late."""

    def __init__(self) -> None:
        self._creates: dict[str, dict[PoolKey, _Creates]] = {}
        self._first_at = math.inf

    def record(self, client_id: str, key: PoolKey, now: float) -> None:
        """Count a create. Past MAX_KEYS in all, the client with most keys loses its least recently used."""
        self._first_at = min(self._first_at, now)
        # Each is put back last, so that the first is always the one unused for longest.
        own = self._creates[client_id] = self._creates.pop(client_id, {})
        is_new = key not in own
        own[key] = _Creates(now) if is_new else own.pop(key)
        own[key].add(now)
        if is_new and sum(map(len, self._creates.values())) > MAX_KEYS:
            largest = max(self._creates.values(), key=len)
            del largest[next(iter(largest))]

    def weights(self, now: float) -> dict[PoolKey, dict[str, float]]:
        found: dict[PoolKey, dict[str, float]] = {}
        for client_id, key, creates in self._remembered(now):
            if creates.buckets:
                found.setdefault(key, {})[client_id] = creates.weight(now)
        return found

    def histories(self, now: float, *, all_keys: bool) -> dict[PoolKey, dict[str, list[float]]]:
        """The decayed counts of the keys that have a weight, or with `all_keys` of all that are remembered."""
        found: dict[PoolKey, dict[str, list[float]]] = {}
        for client_id, key, creates in self._remembered(now):
            if all_keys or creates.buckets:
                found.setdefault(key, {})[client_id] = creates.history.counts(now)
        return found

    def history_seconds(self, now: float) -> float:
        return max(now - self._first_at, 0)

    def _remembered(self, now: float) -> Iterator[tuple[str, PoolKey, _Creates]]:
        """Yield each client's keys with their creates, and forget whatever has grown too old."""
        for client_id, own in list(self._creates.items()):
            for key, creates in list(own.items()):
                creates.drop_old(now)
                if now - creates.history.last_at > HISTORY_SECONDS:
                    del own[key]
                else:
                    yield client_id, key, creates
            if not own:
                del self._creates[client_id]
