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
from traforetto.worker.storage.database import WorkerStore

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
        self._events: dict[str, PendingEvent] = {}  # by id, the oldest first
        self._unsent: dict[str, dict[str, PendingEvent]] = {}  # by client, and then by id
        self._sent_at: dict[str, float] = {}  # by id
        self._bytes: Counter[str] = Counter()
        for record in store.events():
            self._add(Event.model_validate_json(record), record)

    @property
    def pending(self) -> bool:
        return bool(self._settled or self._unsent)

    def changed(self) -> None:
        self.fresh.set()

    def settle(self, sandbox_id: str) -> None:
        """Tell the controller that this id holds no capacity here, and never will again."""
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
            largest = max(self._bytes, key=self._bytes.__getitem__)
            self.drop(next(one for one in self._events.values() if one.client_id == largest), "too many wait")

    def next_settled(self) -> list[str]:
        return list(islice(self._settled, SETTLED_PER_REPORT))

    def next_events(self, max_bytes: int) -> list[PendingEvent]:
        """The next heartbeat's batch: at least one event, if any wait. Clients take turns."""
        batch: list[PendingEvent] = []
        for pending in self._in_turns():
            if (max_bytes := max_bytes - pending.size) < 0 and batch:
                break
            batch.append(pending)
        return batch

    def handed_over(self, settled: list[str], events: list[PendingEvent], now: float) -> None:
        for sandbox_id in settled:
            self._settled.pop(sandbox_id, None)
        for pending in events:
            if self._take_unsent(pending):  # it may have been dropped while it was on its way
                self._sent_at[pending.event.event_id] = now
                if pending.client_id in self._unsent:
                    self._unsent[pending.client_id] = self._unsent.pop(pending.client_id)  # behind the others

    def delivered(self, event_ids: Iterable[str]) -> None:
        self._remove([self._events[event_id] for event_id in event_ids if event_id in self._events])

    def send_again(self, sent_before: float = math.inf) -> None:
        """Queue sent events once more, since the controller may have lost them or given up for now."""
        for event_id in list(takewhile(lambda one: self._sent_at[one] < sent_before, self._sent_at)):
            pending = self._events[event_id]
            if datetime.now(UTC) - datetime.fromisoformat(pending.event.timestamp) > _MAX_AGE:
                self.drop(pending, "a receiver has not taken it in 3 days")
            else:
                del self._sent_at[event_id]
                self._unsent.setdefault(pending.client_id, {})[event_id] = pending

    def drop(self, pending: PendingEvent, reason: str) -> None:
        log.error("event_dropped", event_id=pending.event.event_id, reason=reason)
        self._remove([pending])

    def _add(self, event: Event, record: str) -> None:
        pending = PendingEvent(event.client_id, event, max(len(record.encode()), _MIN_EVENT_BYTES))
        self._events[event.event_id] = pending
        self._unsent.setdefault(pending.client_id, {})[event.event_id] = pending
        self._bytes[pending.client_id] += pending.size

    def _in_turns(self) -> Iterator[PendingEvent]:
        for turn in zip_longest(*(events.values() for events in self._unsent.values())):
            yield from filter(None, turn)

    def _remove(self, events: list[PendingEvent]) -> None:
        for pending in events:
            self._take_unsent(pending)
            self._sent_at.pop(pending.event.event_id, None)
            if self._events.pop(pending.event.event_id, None):
                self._bytes[pending.client_id] -= pending.size
                if not self._bytes[pending.client_id]:
                    del self._bytes[pending.client_id]
        if events:
            self._store.delete_events(pending.event.event_id for pending in events)

    def _take_unsent(self, pending: PendingEvent) -> bool:
        events = self._unsent.get(pending.client_id, {})
        found = events.pop(pending.event.event_id, None) is not None
        if found and not events:
            del self._unsent[pending.client_id]
        return found
