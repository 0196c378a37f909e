"""Decides which exec the kernel killed for lack of memory."""

import time
from collections import deque
from collections.abc import Callable

_VICTIM_SECONDS = 2  # for the victim's end to reach the worker


class OomKills:
    """The kernel only counts a guest's kills. Each is given to at most one exec, which ended just after it."""

    def __init__(self, count: Callable[[], int]) -> None:
        self.count = count
        self._settled = 0  # so many are given away, or too old
        self._seen: deque[tuple[float, int]] = deque()

    def reset(self) -> None:
        """For a guest that boots again, and so counts from 0."""
        self._settled = 0
        self._seen.clear()

    def sample(self) -> None:
        """Call this often while execs run. A kill that ends none of them had another victim."""
        now = time.monotonic()
        while self._seen and now - self._seen[0][0] > _VICTIM_SECONDS:
            self._settled = max(self._settled, self._seen.popleft()[1])
        if (count := self.count()) > self._settled:
            self._seen.append((now, count))

    def claim(self, count_at_start: int) -> bool:
        """Whether a kill is left for an exec that has just died of SIGKILL. It is then that exec's."""
        if self.count() <= (taken := max(self._settled, count_at_start)):
            return False
        self._settled = taken + 1
        return True
