"""A token bucket for each client."""

from traforetto.common.api.errors import ApiError

_BURST_SECONDS = 2
_SWEEP_ABOVE_CLIENTS = 10_000


class RateLimit:
    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._burst = max(per_second * _BURST_SECONDS, 1)
        self._full_at: dict[str, float] = {}
        self._sweep_above = _SWEEP_ABOVE_CLIENTS

    def admit(self, client_id: str, now: float) -> None:
        if not self.allows(client_id, now):
            message = f"over {self._per_second:g} requests a second from this client; slow down"
            raise ApiError("rate_limited", message, retry_after=1)

    def allows(self, client_id: str, now: float) -> bool:
        full_at = max(self._full_at.get(client_id, now), now) + 1 / self._per_second
        if (full_at - now) * self._per_second > self._burst + 1e-6:
            return False
        self._full_at[client_id] = full_at
        if len(self._full_at) > self._sweep_above:
            self._full_at = {client: at for client, at in self._full_at.items() if at > now}
            self._sweep_above = max(_SWEEP_ABOVE_CLIENTS, 2 * len(self._full_at))
        return True
