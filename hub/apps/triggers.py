"""The routes for triggers, which run a function on a schedule or a change in `kv`, and the firing of schedules."""

import time
from datetime import UTC, datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import sqlalchemy as sa
from cronsim import CronSim, CronSimError

from traforetto.common.api.errors import invalid_request
from traforetto.common.api.ids import new_id
from traforetto.common.http.gate import Call
from traforetto.hub import tables
from traforetto.hub.accounts.identify import user_of
from traforetto.hub.apps import limits, models, outbox
from traforetto.hub.apps.admin import check_quota, delete_one, function_id_of, function_ids
from traforetto.hub.apps.runs import record_drop
from traforetto.hub.context import HubHandlers
from traforetto.hub.tables import count_rows, functions, triggers


class TriggerAdmin(HubHandlers):
    async def add_trigger(self, call: Call, wanted: models.TriggerRequest) -> models.Trigger:
        app_id = user_of(call).app_id
        row = wanted.model_dump(exclude={"function"})
        row |= {"trigger_id": new_id("trg"), "next_at": None}
        if wanted.cron is not None:
            row["timezone"] = wanted.timezone or "UTC"
            row["next_at"] = _first_tick(wanted.cron, row["timezone"])

        def insert(connection: sa.Connection) -> None:
            mine = triggers.c.function_id.in_(function_ids(app_id))
            check_quota(connection, mine, limits.TRIGGERS, "triggers")
            function_id = function_id_of(connection, app_id, wanted.function)
            connection.execute(triggers.insert().values(**row, function_id=function_id))

        await self._hub.directory.change(app_id, insert)
        return models.Trigger(**row, function=wanted.function, waiting=0)

    async def list_triggers(self, call: Call) -> models.TriggerList:
        waiting = sa.select(sa.func.count()).where(tables.outbox.c.trigger_id == triggers.c.trigger_id)
        extra = functions.c.name.label("function"), waiting.scalar_subquery().label("waiting")
        query = sa.select(triggers, *extra).join(functions).where(functions.c.app_id == user_of(call).app_id)
        rows = await self._hub.database.rows(query.order_by(triggers.c.trigger_id))
        return models.TriggerList(triggers=[models.Trigger(**row._asdict()) for row in rows])

    async def delete_trigger(self, call: Call) -> None:
        mine = triggers.c.function_id.in_(function_ids(user_of(call).app_id))
        await delete_one(self._hub, call, triggers.c.trigger_id, mine, "trigger with this id")


def next_tick(cron: str, timezone: str, after: float) -> float | None:
    # In the hour that a zone repeats, the library starts from the first time round.
    ticks = (tick.timestamp() for tick in CronSim(cron, datetime.fromtimestamp(after, ZoneInfo(timezone))))
    return next((tick for tick in ticks if tick > after), None)


def fire_due(connection: sa.Connection) -> None:
    """Add an event for each due tick. The schedule moves on in the same transaction, so no hub adds a second."""
    now = time.time()
    query = sa.select(triggers, functions.c.app_id).join(functions).where(triggers.c.next_at <= now)
    query = query.order_by(triggers.c.next_at).limit(50).with_for_update(skip_locked=True, of=triggers)
    for row in connection.execute(query).all():
        allowed = limits.WAITING_TICKS
        cause = f"only the first {allowed} missed ticks are run late"
        if outbox.is_full(connection, row.app_id):  # other triggers' events must not crowd a schedule out
            allowed -= count_rows(connection, tables.outbox.c.trigger_id == row.trigger_id)
            cause = "too many of this app's events were waiting"
        tick = row.next_at
        while tick is not None and tick <= now and allowed > 0:
            event = {"type": "cron", "scheduled_at": _text(tick)}
            outbox.add(connection, row.app_id, row.trigger_id, event, 0)
            tick, allowed = next_tick(row.cron, row.timezone, tick), allowed - 1
        if tick is not None and tick <= now:
            skipped = f"the ticks from {_text(tick)} to {_text(int(now))} were skipped"
            record_drop(connection, row.trigger_id, f"{skipped}: {cause}")
            tick = next_tick(row.cron, row.timezone, now)
        connection.execute(triggers.update().filter_by(trigger_id=row.trigger_id).values(next_at=tick))


def _text(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat().replace("+00:00", "Z")


def _first_tick(cron: str, timezone: str) -> float:
    try:
        ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        message = f"timezone: there is no {timezone!r}; give a name such as Europe/Rome"
        raise invalid_request(message) from None
    try:
        tick = next_tick(cron, timezone, time.time())
    except CronSimError as error:
        raise invalid_request(f"cron: {str(error).lower()}; it must be like '0 9 * * MON-FRI'") from None
    if tick is None:
        raise invalid_request("cron: that time never comes")
    return tick
