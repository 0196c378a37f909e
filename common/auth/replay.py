"""Detects the replay of one-use tokens and handoffs, by remembering each until it expires."""

import heapq
import sys
from collections import Counter

from traforetto.common.api.errors import ApiError
from traforetto.common.fairness.shares import within_share

_FORGOTTEN_AT_ONCE = 256  # very many may expire in the same second


class ReplayGuard:
    """The ids that have been used. One client may fill `capacity`, and as much again is kept for the others."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._seen: dict[bytes, str] = {}  # each with its client
        self._held: Counter[str] = Counter()
        self._by_deadline: list[tuple[float, float, bytes]] = []

    def first_use(
        self, client_id: str, use_id: bytes, expires_at: float, wall: float, monotonic: float
    ) -> bool:
        self._forget_expired(wall, monotonic)
        if use_id in self._seen:
            return False
        if not within_share(self._held[client_id], free=2 * self._capacity - len(self._seen)):
            raise ApiError(
                "replay_cache_full",
                "too many of this client's one-use tokens are unexpired; issue them with shorter lives, "
                "or as reusable",
                retry_after=5,
            )
        self._seen[use_id] = client_id = sys.intern(client_id)
        self._held[client_id] += 1
        heapq.heappush(self._by_deadline, (monotonic + expires_at - wall, expires_at, use_id))
        return True

    def _forget_expired(self, wall: float, monotonic: float) -> None:
        # Both clocks have to agree, so that a jump of the wall clock never revives a used token.
        for _ in range(_FORGOTTEN_AT_ONCE):
            if not self._by_deadline or self._by_deadline[0][0] >= monotonic:
                break
            _, expires_at, use_id = heapq.heappop(self._by_deadline)
            if expires_at < wall:
                client_id = self._seen.pop(use_id)
                self._held[client_id] -= 1
                if not self._held[client_id]:
                    del self._held[client_id]
            else:
                heapq.heappush(self._by_deadline, (monotonic + expires_at - wall, expires_at, use_id))
