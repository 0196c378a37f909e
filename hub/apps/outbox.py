"""Events that wait for their function. A hub claims one by moving its time ahead, so a killed hub's come due again."""

import json
import time
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from traforetto.common.api.ids import new_id
from traforetto.hub.apps import limits
from traforetto.hub.apps.tables import functions, outbox, triggers

CLAIM_SECONDS = 10
_AT_ONCE = 32  # at one hub
_AT_ONCE_IN_APP = 4


class TriggerEvent(NamedTuple):
    event_id: str
    trigger_id: str
    app_id: str
    function: str
    facts: dict[str, Any]
    depth: int
    failures: int


def add(connection: sa.Connection, app_id: str, trigger_id: str, event: dict[str, Any], depth: int) -> None:
    text = json.dumps(event)
    row = {"event_id": new_id("evt"), "trigger_id": trigger_id, "app_id": app_id, "event": text}
    connection.execute(
        outbox.insert().values(**row, size=len(text), depth=depth, failures=0, due_at=time.time())
    )


def is_full(connection: sa.Connection, app_id: str) -> bool:
    query = sa.select(sa.func.count(), sa.func.coalesce(sa.func.sum(outbox.c.size), 0))
    count, size = connection.execute(query.where(outbox.c.app_id == app_id)).one()
    return bool(count >= limits.WAITING_EVENTS or size >= limits.WAITING_EVENT_BYTES)


def count_waiting(connection: sa.Connection, trigger_id: str) -> int:
    return connection.execute(
        sa.select(sa.func.count()).where(outbox.c.trigger_id == trigger_id)
    ).scalar_one()


def claim(connection: sa.Connection, running: Collection[TriggerEvent]) -> list[TriggerEvent]:
    """Those that are due, as far as there is room beside the ones that this hub is running."""
    now, of_app, claimed = time.time(), Counter(event.app_id for event in running), list[TriggerEvent]()
    busy = [app_id for app_id, count in of_app.items() if count >= _AT_ONCE_IN_APP]
    mine = [event.event_id for event in running]
    due = (outbox.c.due_at <= now) & outbox.c.app_id.not_in(busy) & outbox.c.event_id.not_in(mine)
    query = sa.select(outbox.c.event_id, outbox.c.app_id).where(due).order_by(outbox.c.due_at).limit(_AT_ONCE)
    for event_id, app_id in connection.execute(query.with_for_update(skip_locked=True)).all():
        if of_app[app_id] < _AT_ONCE_IN_APP and of_app.total() < _AT_ONCE:
            of_app[app_id] += 1
            put_off(connection, [event_id], CLAIM_SECONDS)
            whole = sa.select(outbox, functions.c.name).select_from(outbox.join(triggers).join(functions))
            if row := connection.execute(whole.where(outbox.c.event_id == event_id)).first():
                facts = json.loads(row.event)
                claimed.append(
                    TriggerEvent(event_id, row.trigger_id, app_id, row.name, facts, row.depth, row.failures)
                )
    return claimed


def put_off(connection: sa.Connection, event_ids: list[str], seconds: float, **more: int) -> None:
    connection.execute(
        outbox.update().where(outbox.c.event_id.in_(event_ids)).values(due_at=time.time() + seconds, **more)
    )


def remove(connection: sa.Connection, event_id: str) -> None:
    connection.execute(outbox.delete().where(outbox.c.event_id == event_id))
