"""A worker's record of demand for warm guests: recent creates, weighted by age, in memory that stays bounded."""

import math
from collections import deque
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


class DemandModel:
    """Creates by key. They leave the window with their bucket: up to BUCKET_SECONDS early, and never late."""

    def __init__(self) -> None:
        self._creates: dict[PoolKey, _Creates] = {}

    def __len__(self) -> int:
        return len(self._creates)

    def record(self, key: PoolKey, now: float) -> None:
        # Put back last, so that the first key is always the one unused for longest.
        self._creates[key] = self._creates.pop(key) if key in self._creates else _Creates(now)
        self._creates[key].add(now)
        if len(self._creates) > MAX_KEYS:
            self.forget_oldest()

    def forget_oldest(self) -> None:
        del self._creates[next(iter(self._creates))]

    def weights(self, now: float) -> dict[PoolKey, float]:
        self._forget_old(now)
        return {key: creates.weight(now) for key, creates in self._creates.items() if creates.buckets}

    def histories(self, now: float, *, all_keys: bool) -> dict[PoolKey, list[float]]:
        """The decayed counts of the keys that have a weight, or with `all_keys` of all that are remembered."""
        self._forget_old(now)
        return {key: one.history.counts(now) for key, one in self._creates.items() if all_keys or one.buckets}

    def _forget_old(self, now: float) -> None:
        for key, creates in list(self._creates.items()):
            creates.drop_old(now)
            if now - creates.history.last_at > HISTORY_SECONDS:
                del self._creates[key]


class ClientDemand:
    """A DemandModel for each client. Past MAX_KEYS in all, the client with most keys loses one."""

    def __init__(self) -> None:
        self._models: dict[str, DemandModel] = {}
        self._first_at = math.inf

    def record(self, client_id: str, key: PoolKey, now: float) -> None:
        self._first_at = min(self._first_at, now)
        model = self._models[client_id] = self._models.pop(client_id, DemandModel())
        known = len(model)
        model.record(key, now)
        if len(model) > known and sum(map(len, self._models.values())) > MAX_KEYS:
            max(self._models.values(), key=len).forget_oldest()

    def weights(self, now: float) -> dict[PoolKey, dict[str, float]]:
        found: dict[PoolKey, dict[str, float]] = {}
        for client_id, model in self._models.items():
            for key, weight in model.weights(now).items():
                found.setdefault(key, {})[client_id] = weight
        self._models = {client_id: model for client_id, model in self._models.items() if model}
        return found

    def histories(self, now: float, *, all_keys: bool) -> dict[PoolKey, dict[str, list[float]]]:
        found: dict[PoolKey, dict[str, list[float]]] = {}
        for client_id, model in self._models.items():
            for key, counts in model.histories(now, all_keys=all_keys).items():
                found.setdefault(key, {})[client_id] = counts
        return found

    def history_seconds(self, now: float) -> float:
        return max(now - self._first_at, 0)
