"""Decides which exec the kernel killed for lack of memory."""

import time
from collections import deque
from collections.abc import Callable

_VICTIM_SECONDS = 2  # how long after a kill the worker may learn that its victim has ended


class OomKills:
    """Blames each kill that the kernel counted in a guest on at most one exec, which ended just after it."""

    def __init__(self, count: Callable[[], int]) -> None:
        self.count = count
        self._settled = 0  # how many kills are already blamed on an exec, or too old to be
        self._seen: deque[tuple[float, int]] = deque()

    def reset(self) -> None:
        """Count from 0 again, as a guest does that has rebooted."""
        self._settled = 0
        self._seen.clear()

    def sample(self) -> None:
        """Forget old kills that ended no exec, as they hit some other process. Call it often while execs run."""
        now = time.monotonic()
        while self._seen and now - self._seen[0][0] > _VICTIM_SECONDS:
            self._settled = max(self._settled, self._seen.popleft()[1])
        if (count := self.count()) > self._settled:
            self._seen.append((now, count))

    def claim(self, count_at_start: int) -> bool:
        """Take a kill for an exec that has just died of SIGKILL. Return False if none is left."""
        if self.count() <= (taken := max(self._settled, count_at_start)):
            return False
        self._settled = taken + 1
        return True
