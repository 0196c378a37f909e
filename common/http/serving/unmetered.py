"""Bounds what connections cost while no client pays for them: between requests, or before a token is checked."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from traforetto.common.api.limits import KIB, MIB

KEEP_ALIVE_SECONDS = 75
MIN_WEIGHT = 4 * KIB
_MAX_WEIGHT = 32 * MIB
_SWEEP_SECONDS = 1
_PER_TURN = 2


@dataclass(slots=True)
class _Entry:
    deadline: float
    weight: int


class IdleConnections:
    """Gives each a deadline, and a weight for the bytes that it holds. Past the total, the heaviest are closed."""

    def __init__(self) -> None:
        self._entries: dict[asyncio.Transport, _Entry] = {}
        self._weight = 0

    def add(self, connection: asyncio.Transport, seconds: float) -> None:
        self.remove(connection)
        self._entries[connection] = _Entry(time.monotonic() + seconds, 0)
        self.weigh(connection, MIN_WEIGHT)

    def weigh(self, connection: asyncio.Transport, weight: int) -> None:
        entry = self._entries.get(connection)
        if entry is not None and weight > entry.weight:
            self._weight += weight - entry.weight
            entry.weight = weight
            if self._weight > _MAX_WEIGHT:
                self._lighten()

    def remove(self, connection: asyncio.Transport) -> None:
        if (entry := self._entries.pop(connection, None)) is not None:
            self._weight -= entry.weight

    def sweep(self, now: float) -> None:
        for connection in [one for one, entry in self._entries.items() if entry.deadline < now]:
            self._close(connection)

    async def keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self.sweep(time.monotonic())

    def _lighten(self) -> None:
        """Close the heaviest, a good part at once, since sorting them for each new one would be slow."""
        for connection, _ in sorted(self._entries.items(), key=lambda item: -item[1].weight):
            if self._weight < _MAX_WEIGHT * 7 // 8:
                break
            self._close(connection)

    def _close(self, connection: asyncio.Transport) -> None:
        self.remove(connection)
        connection.abort()


class AdmissionQueue:
    """Admits a few requests in each turn of the event loop, since each costs time before its client is known.

    It serves sources in turn, and within one its oldest and newest request, as a burst may hide another client.
    """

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
