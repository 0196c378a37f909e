"""Admits a few requests in each turn of the event loop, since each costs time before its client is known."""

import asyncio
from collections import deque
from collections.abc import Callable

_PER_TURN = 2


class AdmissionQueue:
    """Serves sources in turn, and within one its oldest and newest request, as a burst may hide another client."""

    def __init__(self) -> None:
        self._left = _PER_TURN
        self._waiting: dict[object, deque[Callable[[], None]]] = {}

    def admits(self) -> bool:
        if self._left == _PER_TURN and not self._waiting:
            asyncio.get_running_loop().call_soon(self._next_turn)
        elif self._waiting or not self._left:
            return False
        self._left -= 1
        return True

    def wait(self, source: object, resume: Callable[[], None]) -> None:
        """Queue a request that was not admitted."""
        self._waiting.setdefault(source, deque()).append(resume)

    def _next_turn(self) -> None:
        chosen: list[Callable[[], None]] = []
        while self._waiting and len(chosen) < _PER_TURN:
            queue = self._waiting.pop(source := next(iter(self._waiting)))
            chosen.append(queue.pop() if len(chosen) % 2 else queue.popleft())
            if queue:
                self._waiting[source] = queue
        self._left = _PER_TURN - len(chosen)
        if chosen:
            asyncio.get_running_loop().call_soon(self._next_turn)
        for resume in chosen:
            resume()
