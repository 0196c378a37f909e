"""How a worker moves its warm pool towards its targets: which guest to boot next, and which to give up."""

from collections.abc import Iterable, Mapping, Sized
from typing import NamedTuple

from traforetto.common.protocol.pools import PoolKey, Target


class Goal(NamedTuple):
    """The target of one key on one worker."""

    target: int = 0
    urgent: int = 0  # up to this many may replace other keys' surplus; the rest wait for free capacity
    worth: float = 0  # of its last guest, for each core
    keep_seconds: float = 0  # how long a surplus stays while nothing needs its place

    @classmethod
    def of(cls, target: Target) -> "Goal":
        return cls(target.target_count, target.urgent_count, target.worth, target.keep_seconds)


_NO_GOAL = Goal()
_LEAST_KEEP_SECONDS = 3  # a target that dips for a moment should not cost a boot


class Goals:
    def __init__(self, warm: Mapping[PoolKey, Sized]) -> None:
        """`warm` has the worker's ready and booting guests as they change, and no key without any."""
        self.by_key: Mapping[PoolKey, Goal] = {}
        self._warm = warm
        self._surplus_since: dict[PoolKey, float] = {}

    def deficit(self, key: PoolKey) -> int:
        return self._of(key).target - self._held(key)

    def surplus(self) -> list[PoolKey]:
        return [key for key in self._warm if self.deficit(key) < 0]

    def next_to_boot(self, keys: Iterable[PoolKey]) -> PoolKey:
        return min(keys, key=lambda key: (not self.may_replace(key), self._held(key), -self._of(key).worth))

    def may_replace(self, key: PoolKey) -> bool:
        return self._held(key) < self._of(key).urgent

    def least_missed(self, keys: Iterable[PoolKey]) -> PoolKey | None:
        return min(
            keys,
            key=lambda key: (min(self.deficit(key), 0), self._of(key).worth, -self._held(key)),
            default=None,
        )

    def surplus_deadlines(self, now: float) -> dict[PoolKey, float]:
        """The keys with a surplus, and when each has to give it up."""
        self._surplus_since = {key: self._surplus_since.get(key, now) for key in self.surplus()}
        return {
            key: since + max(self._of(key).keep_seconds, _LEAST_KEEP_SECONDS)
            for key, since in self._surplus_since.items()
        }

    def _of(self, key: PoolKey) -> Goal:
        return self.by_key.get(key, _NO_GOAL)

    def _held(self, key: PoolKey) -> int:
        return len(self._warm.get(key, ()))
