"""Queues webhook events and ended sandboxes' ids for heartbeats, in batches small enough that one always fits."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from itertools import islice, takewhile, zip_longest
from typing import NamedTuple

import structlog
from cachetools import FIFOCache

from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.protocol.heartbeats import Event
from traforetto.worker.sandboxes.store import WorkerStore

log = structlog.get_logger()

_MAX_SETTLED = 10_000  # the reservations of any before those have long lapsed
SETTLED_PER_REPORT = 2000
_MAX_BYTES = 32 * MIB
_MIN_EVENT_BYTES = 2 * KIB  # what a small one takes in memory
BYTES_PER_REPORT = 512 * KIB
_MAX_AGE = timedelta(days=3)


class PendingEvent(NamedTuple):
    client_id: str
    event: Event
    size: int


class Outbox:
    """The queue. An event stays in it, and on disk, until the controller says that every receiver has it."""

    def __init__(self, store: WorkerStore) -> None:
        self.fresh = asyncio.Event()
        self._store = store
        self._settled = FIFOCache[str, None](_MAX_SETTLED)
        self._events: dict[str, dict[str, PendingEvent]] = {}  # by client, the oldest first
        self._unsent: dict[str, dict[str, PendingEvent]] = {}
        self._sent: dict[str, tuple[PendingEvent, float]] = {}  # with when
        self._bytes: Counter[str] = Counter()
        for record in store.events():
            self._add(Event.model_validate_json(record), record)

    @property
    def pending(self) -> bool:
        return bool(self._settled or self._unsent)

    def changed(self) -> None:
        self.fresh.set()

    def settle(self, sandbox_id: str) -> None:
        self._settled[sandbox_id] = None
        self.changed()

    def publish(self, kind: str, data: Mapping[str, object]) -> None:
        """Queue an event. When too many wait, the client with most loses its oldest."""
        timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        event = Event(event_id=new_id("evt"), type=kind, timestamp=timestamp, data=dict(data))
        self._add(event, record := event.model_dump_json())
        self.changed()
        self._store.save_event(event.event_id, record)
        while self._bytes.total() > _MAX_BYTES:
            largest = self._events[max(self._bytes, key=self._bytes.__getitem__)]
            self.drop(next(iter(largest.values())), "too many wait")

    def next_settled(self) -> list[str]:
        return list(islice(self._settled, SETTLED_PER_REPORT))

    def next_events(self, max_bytes: int) -> list[PendingEvent]:
        """The next heartbeat's batch: at least one event, if any wait. Clients take turns."""
        batch: list[PendingEvent] = []
        for waiting in self._in_turns():
            if (max_bytes := max_bytes - waiting.size) < 0 and batch:
                break
            batch.append(waiting)
        return batch

    def handed_over(self, settled: list[str], events: list[PendingEvent], now: float) -> None:
        for sandbox_id in settled:
            self._settled.pop(sandbox_id, None)
        for waiting in events:
            if _take(self._unsent, waiting):  # it may have been dropped while it was on its way
                self._sent[waiting.event.event_id] = waiting, now
                if waiting.client_id in self._unsent:
                    self._unsent[waiting.client_id] = self._unsent.pop(waiting.client_id)  # behind the others

    def delivered(self, event_ids: Iterable[str]) -> None:
        kept = [self._find(event_id) for event_id in event_ids]
        self._remove([waiting for waiting in kept if waiting is not None])

    def send_again(self, sent_before: float = math.inf) -> None:
        """Queue sent events once more, since the controller may have lost them or given up for now."""
        for waiting, _ in list(takewhile(lambda sent: sent[1] < sent_before, self._sent.values())):
            if datetime.now(UTC) - datetime.fromisoformat(waiting.event.timestamp) > _MAX_AGE:
                self.drop(waiting, "a receiver has not taken it in 3 days")
            else:
                del self._sent[waiting.event.event_id]
                self._unsent.setdefault(waiting.client_id, {})[waiting.event.event_id] = waiting

    def drop(self, waiting: PendingEvent, reason: str) -> None:
        log.error("event_dropped", event_id=waiting.event.event_id, reason=reason)
        self._remove([waiting])

    def _add(self, event: Event, record: str) -> None:
        waiting = PendingEvent(event.client_id, event, max(len(record.encode()), _MIN_EVENT_BYTES))
        for table in (self._events, self._unsent):
            table.setdefault(waiting.client_id, {})[event.event_id] = waiting
        self._bytes[waiting.client_id] += waiting.size

    def _find(self, event_id: str) -> PendingEvent | None:
        if event_id in self._sent:
            return self._sent[event_id][0]
        return next((events[event_id] for events in self._unsent.values() if event_id in events), None)

    def _in_turns(self) -> Iterator[PendingEvent]:
        for turn in zip_longest(*(events.values() for events in self._unsent.values())):
            yield from filter(None, turn)

    def _remove(self, events: list[PendingEvent]) -> None:
        for waiting in events:
            _take(self._unsent, waiting)
            self._sent.pop(waiting.event.event_id, None)
            if _take(self._events, waiting):
                self._bytes[waiting.client_id] -= waiting.size
                if waiting.client_id not in self._events:
                    del self._bytes[waiting.client_id]
        if events:
            self._store.delete_events(waiting.event.event_id for waiting in events)


def _take(table: dict[str, dict[str, PendingEvent]], waiting: PendingEvent) -> bool:
    events = table.get(waiting.client_id, {})
    found = events.pop(waiting.event.event_id, None) is not None
    if found and not events:
        del table[waiting.client_id]
    return found
