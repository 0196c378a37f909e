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


class _History:
    """One key's creates, with their sum kept ready: every heartbeat asks for it."""

    def __init__(self) -> None:
        self.buckets: deque[_Bucket] = deque()
        self._sum = 0.0  # as of the first bucket's opening

    def add(self, now: float) -> None:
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
    """Creates leave the window with their bucket: up to BUCKET_SECONDS early, and never late."""

    def __init__(self) -> None:
        self._histories: dict[PoolKey, _History] = {}

    def __len__(self) -> int:
        return len(self._histories)

    def record(self, key: PoolKey, now: float) -> None:
        # Put back last, so that the first key is always the one unused for longest.
        self._histories[key] = self._histories.pop(key) if key in self._histories else _History()
        self._histories[key].add(now)
        if len(self._histories) > MAX_KEYS:
            self.forget_oldest()

    def forget_oldest(self) -> None:
        del self._histories[next(iter(self._histories))]

    def weights(self, now: float) -> dict[PoolKey, float]:
        for history in self._histories.values():
            history.drop_old(now)
        self._histories = {key: history for key, history in self._histories.items() if history.buckets}
        return {key: history.weight(now) for key, history in self._histories.items()}


class ClientDemand:
    """Each client's own. Past MAX_KEYS in all, the client with most keys loses one."""

    def __init__(self) -> None:
        self._models: dict[str, DemandModel] = {}

    def record(self, client_id: str, key: PoolKey, now: float) -> None:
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
