"""Remembers what has been used once, until it could no longer be used anyway."""

import heapq

from traforetto.common.errors import ApiError


class ReplayGuard:
    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._seen: set[bytes] = set()
        self._by_deadline: list[tuple[float, float, bytes]] = []

    def first_use(self, use_id: bytes, expires_at: float, wall: float, monotonic: float) -> bool:
        self._forget_expired(wall, monotonic)
        if use_id in self._seen:
            return False
        if len(self._seen) >= self._capacity:
            raise ApiError(
                429,
                "replay_cache_full",
                "too many one-use tokens are unexpired; issue them with shorter lives, or as reusable",
                retry_after=5,
            )
        self._seen.add(use_id)
        heapq.heappush(self._by_deadline, (monotonic + expires_at - wall, expires_at, use_id))
        return True

    def _forget_expired(self, wall: float, monotonic: float) -> None:
        # Both clocks have to agree, so that a jump of the wall clock never revives a used token.
        while self._by_deadline and self._by_deadline[0][0] < monotonic:
            _, expires_at, use_id = heapq.heappop(self._by_deadline)
            if expires_at < wall:
                self._seen.discard(use_id)
            else:
                heapq.heappush(self._by_deadline, (monotonic + expires_at - wall, expires_at, use_id))
