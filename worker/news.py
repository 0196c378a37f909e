"""What the worker has yet to tell the controller."""

import asyncio
from collections import deque
from datetime import UTC, datetime

from traforetto.common.fleet import Event
from traforetto.common.ids import new_id

_MOST_KEPT = 10_000


class News:
    def __init__(self) -> None:
        self.settled: deque[str] = deque(maxlen=_MOST_KEPT)
        self.events: deque[Event] = deque(maxlen=_MOST_KEPT)
        self.fresh = asyncio.Event()

    def changed(self) -> None:
        self.fresh.set()

    def settle(self, sandbox_id: str) -> None:
        """This id holds no room here, and never will again."""
        self.settled.append(sandbox_id)
        self.changed()

    def event(self, kind: str, **data: object) -> None:
        timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        self.events.append(Event(event_id=new_id("evt"), type=kind, timestamp=timestamp, data=data))
        self.changed()
