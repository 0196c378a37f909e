"""The outbox: the table of triggers' events that wait for their function. `functions/dispatcher.py` runs them."""

import json
import time
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from traforetto.common.api.ids import new_id
from traforetto.hub.apps import limits
from traforetto.hub.database import RowLeases
from traforetto.hub.tables import functions, outbox, triggers

CLAIM_SECONDS = 10
_LEASES = RowLeases(outbox.c.event_id, outbox.c.due_at)
_AT_ONCE = 32  # at one hub
_AT_ONCE_IN_APP = 4


class TriggerEvent(NamedTuple):
    event_id: str
    trigger_id: str
    app_id: str
    function: str
    payload: dict[str, Any]
    depth: int
    failures: int


def add(connection: sa.Connection, app_id: str, trigger_id: str, event: dict[str, Any], depth: int) -> None:
    text = json.dumps(event)
    row = {"event_id": new_id("evt"), "trigger_id": trigger_id, "app_id": app_id, "event": text}
    progress = {"depth": depth, "failures": 0, "due_at": time.time()}
    connection.execute(outbox.insert().values(**row, **progress, size=len(text)))


def is_full(connection: sa.Connection, app_id: str) -> bool:
    query = sa.select(sa.func.count(), sa.func.coalesce(sa.func.sum(outbox.c.size), 0))
    count, size = connection.execute(query.where(outbox.c.app_id == app_id)).one()
    return bool(count >= limits.WAITING_EVENTS or size >= limits.WAITING_EVENT_BYTES)


def claim(connection: sa.Connection, running: Collection[TriggerEvent]) -> list[TriggerEvent]:
    """Lease the events that are due, as many as this hub can run beside those that it is running."""
    of_app = Counter(event.app_id for event in running)

    def fits(row: sa.Row[Any]) -> bool:
        if of_app[row.app_id] >= _AT_ONCE_IN_APP or of_app.total() >= _AT_ONCE:
            return False
        of_app[row.app_id] += 1
        return True

    busy = [app_id for app_id, count in of_app.items() if count >= _AT_ONCE_IN_APP]
    others = outbox.c.app_id.not_in(busy) & outbox.c.event_id.not_in([event.event_id for event in running])
    query = sa.select(outbox.c.event_id, outbox.c.app_id).where(others).limit(_AT_ONCE)
    claimed = [row.event_id for row in _LEASES.claim(connection, query, CLAIM_SECONDS, fits)]
    whole = sa.select(outbox, functions.c.name).select_from(outbox.join(triggers).join(functions))
    rows = {row.event_id: row for row in connection.execute(whole.where(outbox.c.event_id.in_(claimed)))}
    return [
        TriggerEvent(
            row.event_id, row.trigger_id, row.app_id, row.name, json.loads(row.event), row.depth, row.failures
        )
        for row in map(rows.get, claimed)
        if row
    ]


def renew(event_ids: list[str], connection: sa.Connection) -> None:
    _LEASES.extend(connection, outbox.c.event_id.in_(event_ids), CLAIM_SECONDS)


def retry(event_id: str, seconds: float, failures: int, connection: sa.Connection) -> None:
    _LEASES.extend(connection, outbox.c.event_id == event_id, seconds, failures=failures)


def remove(event_id: str, connection: sa.Connection) -> None:
    connection.execute(outbox.delete().where(outbox.c.event_id == event_id))
