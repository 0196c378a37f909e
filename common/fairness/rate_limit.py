"""A rate limit, as a token bucket for each client."""

import math

from cachetools import TTLCache

from traforetto.common.api.errors import ApiError

_BURST_SECONDS = 2


class RateLimit:
    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._burst = max(per_second * _BURST_SECONDS, 1)
        # When each bucket will be full again. A full one needs no entry.
        self._full_at = TTLCache[str, float](math.inf, self._burst / per_second)

    def admit(self, client_id: str, now: float) -> None:
        if not self.allows(client_id, now):
            message = f"over {self._per_second:g} requests a second from this client; slow down"
            raise ApiError("rate_limited", message, retry_after=1)

    def allows(self, client_id: str, now: float) -> bool:
        full_at = max(self._full_at.get(client_id, now), now) + 1 / self._per_second
        if (full_at - now) * self._per_second > self._burst + 1e-6:
            return False
        self._full_at[client_id] = full_at
        return True
