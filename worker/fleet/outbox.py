"""What the worker has yet to tell the controller. It goes a little at a time, so that a heartbeat always fits."""

import asyncio
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from itertools import islice, zip_longest
from typing import NamedTuple

import structlog

from traforetto.common.fleet import Event
from traforetto.common.ids import new_id
from traforetto.common.limits import KIB, MIB

log = structlog.get_logger()

_MOST_SETTLED = 10_000
SETTLED_PER_REPORT = 2000
_KEPT_BYTES = 32 * MIB
_LEAST_EVENT_BYTES = 2 * KIB  # what a small one takes in memory
BYTES_PER_REPORT = 512 * KIB


class Waiting(NamedTuple):
    client_id: str
    event: Event
    size: int


class Outbox:
    def __init__(self) -> None:
        self.fresh = asyncio.Event()
        self._settled: dict[str, None] = {}
        self._queues: dict[str, deque[Waiting]] = {}
        self._bytes: Counter[str] = Counter()

    @property
    def pending(self) -> bool:
        return bool(self._settled or self._queues)

    def changed(self) -> None:
        self.fresh.set()

    def settle(self, sandbox_id: str) -> None:
        self._settled[sandbox_id] = None
        if len(self._settled) > _MOST_SETTLED:  # its reservation has long lapsed
            del self._settled[next(iter(self._settled))]
        self.changed()

    def publish(self, kind: str, data: Mapping[str, object]) -> None:
        """When too many wait, the client with most loses its oldest."""
        timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        event = Event(event_id=new_id("evt"), type=kind, timestamp=timestamp, data=dict(data))
        size = max(len(event.model_dump_json().encode()), _LEAST_EVENT_BYTES)
        self._queues.setdefault(event.client_id, deque()).append(Waiting(event.client_id, event, size))
        self._bytes[event.client_id] += size
        while self._bytes.total() > _KEPT_BYTES:
            self.drop(self._queues[max(self._bytes, key=self._bytes.__getitem__)][0], "too many wait")
        self.changed()

    def next_settled(self) -> list[str]:
        return list(islice(self._settled, SETTLED_PER_REPORT))

    def next_events(self, most_bytes: int) -> list[Waiting]:
        """At least one, if any wait. Clients take turns."""
        batch: list[Waiting] = []
        for waiting in self._in_turns():
            if (most_bytes := most_bytes - waiting.size) < 0 and batch:
                break
            batch.append(waiting)
        return batch

    def delivered(self, settled: list[str], events: list[Waiting]) -> None:
        for sandbox_id in settled:
            self._settled.pop(sandbox_id, None)
        for waiting in events:
            self._remove(waiting)

    def drop(self, waiting: Waiting, reason: str) -> None:
        log.error("event_dropped", event_id=waiting.event.event_id, reason=reason)
        self._remove(waiting)

    def _in_turns(self) -> Iterator[Waiting]:
        for turn in zip_longest(*self._queues.values()):
            yield from filter(None, turn)

    def _remove(self, waiting: Waiting) -> None:
        """It may have been dropped while it was on its way."""
        client_id = waiting.client_id
        if client_id in self._queues and self._queues[client_id][0] is waiting:
            queue = self._queues.pop(client_id)
            self._bytes[client_id] -= queue.popleft().size
            if queue:
                self._queues[client_id] = queue  # behind the others
            else:
                del self._bytes[client_id]
