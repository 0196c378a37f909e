"""Writes the records of functions' runs, and of a trigger's work that was dropped, to the database."""

import time
from collections.abc import Iterable
from datetime import UTC, datetime

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from traforetto.common.api.ids import new_id
from traforetto.hub.apps import limits, models
from traforetto.hub.tables import functions, runs, triggers

# A write that timed out may have gone through, and is made again.
_INSERTS = {
    "postgresql": postgresql.insert(runs).on_conflict_do_nothing(),
    "sqlite": sqlite.insert(runs).on_conflict_do_nothing(),
}
_OF_FUNCTION = runs.c.function_id == sa.bindparam("function")
_FIRST_TOO_MANY = (
    sa.select(runs.c.run_id).where(_OF_FUNCTION).order_by(runs.c.run_id.desc()).offset(limits.RUNS).limit(1)
)
_DELETE_OLDEST = runs.delete().where(_OF_FUNCTION, runs.c.run_id <= _FIRST_TOO_MANY.scalar_subquery())


def insert_runs(connection: sa.Connection, function_id: str, records: Iterable[models.Run]) -> None:
    rows = [
        {
            "function_id": function_id,
            "run_id": run.run_id,
            "started_at": run.started_at.timestamp(),
            "facts": run.model_dump_json(),
        }
        for run in records
    ]
    connection.execute(_INSERTS[connection.dialect.name], rows)
    connection.execute(_DELETE_OLDEST, {"function": function_id})


def record_drop(
    connection: sa.Connection, trigger_id: str, reason: str, parent_run_id: str | None = None
) -> None:
    """Record ticks or an event that will not be run: in the function's runs, and for good on the trigger."""
    this, now = triggers.c.trigger_id == trigger_id, time.time()
    query = sa.select(triggers.c.cron, functions.c.function_id, functions.c.version).join(functions)
    if (row := connection.execute(query.where(this)).first()) is None:
        return
    change = {"drops": triggers.c.drops + 1, "last_drop_at": now, "last_drop": reason}
    connection.execute(triggers.update().where(this).values(change))
    run = models.Run(
        run_id=new_id("run"),
        parent_run_id=parent_run_id,
        version=row.version,
        source="cron" if row.cron else "kv",
        route=None,
        status="refused",
        status_code=503,
        started_at=datetime.fromtimestamp(now, UTC),
        duration_ms=0,
        logs="",
        error=reason,
    )
    insert_runs(connection, row.function_id, [run])
