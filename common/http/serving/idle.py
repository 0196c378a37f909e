"""Bounds the time and memory of connections that no client pays for: between requests, or before a token."""

import asyncio
import time
from dataclasses import dataclass
from typing import Protocol

from traforetto.common.api.limits import KIB, MIB

KEEP_ALIVE_SECONDS = 75
MIN_WEIGHT = 4 * KIB
_MAX_WEIGHT = 32 * MIB
_SWEEP_SECONDS = 1


class Abortable(Protocol):
    def abort(self) -> None: ...


@dataclass(slots=True)
class _Entry:
    deadline: float
    weight: int


class IdleConnections:
    """Gives each a deadline, and a weight for the bytes that it holds. Past the total, the heaviest are closed."""

    def __init__(self) -> None:
        self._entries: dict[Abortable, _Entry] = {}
        self._weight = 0

    def add(self, connection: Abortable, seconds: float) -> None:
        self.remove(connection)
        self._entries[connection] = _Entry(time.monotonic() + seconds, 0)
        self.weigh(connection, MIN_WEIGHT)

    def weigh(self, connection: Abortable, weight: int) -> None:
        entry = self._entries.get(connection)
        if entry is not None and weight > entry.weight:
            self._weight += weight - entry.weight
            entry.weight = weight
            if self._weight > _MAX_WEIGHT:
                self._lighten()

    def remove(self, connection: Abortable) -> None:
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

    def _close(self, connection: Abortable) -> None:
        self.remove(connection)
        connection.abort()
