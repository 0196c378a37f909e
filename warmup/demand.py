"""Recent creates, weighted by age, in memory that does not grow with their rate."""

from collections import deque
from dataclasses import dataclass

from traforetto.common.fleet import PoolKey

HALF_LIFE_SECONDS = 20 * 60
WINDOW_SECONDS = 60 * 60
BUCKET_SECONDS = 30
MAX_KEYS = 1024


def weight_at_age(age_seconds: float) -> float:
    return 0.0 if age_seconds > WINDOW_SECONDS else float(0.5 ** (age_seconds / HALF_LIFE_SECONDS))


@dataclass(slots=True)
class _Bucket:
    opened_at: float
    weight: float  # as of opened_at, so that each create in it decays exactly


class DemandModel:
    """Creates leave the window with their bucket: up to BUCKET_SECONDS early, and never late."""

    def __init__(self) -> None:
        self._buckets: dict[PoolKey, deque[_Bucket]] = {}

    def record(self, key: PoolKey, now: float) -> None:
        # Put back last, so that the first key is always the one unused for longest.
        buckets = self._buckets[key] = self._buckets.pop(key, deque())
        if not buckets or now - buckets[-1].opened_at >= BUCKET_SECONDS:
            buckets.append(_Bucket(now, 0.0))
        buckets[-1].weight += 1 / weight_at_age(now - buckets[-1].opened_at)
        _drop_old(buckets, now)
        if len(self._buckets) > MAX_KEYS:
            del self._buckets[next(iter(self._buckets))]

    def weights(self, now: float) -> dict[PoolKey, float]:
        for buckets in self._buckets.values():
            _drop_old(buckets, now)
        self._buckets = {key: buckets for key, buckets in self._buckets.items() if buckets}
        return {
            key: sum(bucket.weight * weight_at_age(now - bucket.opened_at) for bucket in buckets)
            for key, buckets in self._buckets.items()
        }


def _drop_old(buckets: deque[_Bucket], now: float) -> None:
    while buckets and now - buckets[0].opened_at > WINDOW_SECONDS:
        buckets.popleft()
