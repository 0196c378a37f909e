"""The history of functions' runs, and of trigger events that were given up: written in batches, and listed."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa
import structlog
from sqlalchemy.dialects import postgresql, sqlite

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import KIB, MIB
from traforetto.hub.apps import limits, models
from traforetto.hub.context import Hub
from traforetto.hub.tables import functions, runs, triggers

log = structlog.get_logger()
_UNWRITTEN_BYTES = 64 * MIB
_MAX_WAIT_SECONDS = 1  # that a caller waits for its run to be written, when the database is slow
_RETRY_SECONDS = 1

_Batch = dict[str, deque[models.Run]]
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


class Runs:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._unwritten: _Batch = {}
        self._writing = asyncio.Lock()
        self._added = asyncio.Event()
        self._next_write: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._last_wanted: asyncio.Future[None] | None = None

    def add(self, function_id: str, run: models.Run) -> None:
        self._unwritten.setdefault(function_id, deque(maxlen=limits.RUNS)).append(run)
        self._last_wanted = self._next_write
        self._added.set()

    async def keep_writing(self) -> None:
        while True:
            await self._added.wait()
            self._added.clear()
            if not await self.flush():
                await asyncio.sleep(_RETRY_SECONDS)

    async def written(self) -> None:
        """Wait until the records so far would outlast a kill. A database in trouble holds up no response."""
        if self._last_wanted is not None and self._hub.database.writable:
            await asyncio.wait([self._last_wanted], timeout=_MAX_WAIT_SECONDS)

    async def flush(self) -> bool:
        """Write the queued records. If the database refuses them, keep them for the next attempt and return False."""
        async with self._writing:
            batch, self._unwritten = self._unwritten, {}
            if not batch:
                return True
            this_write, self._next_write = self._next_write, asyncio.get_running_loop().create_future()
            try:
                await self._hub.database.run(partial(_write, batch), durable=False)
            except ApiError:
                self._put_back(batch)
                return False
            except asyncio.CancelledError:
                self._put_back(batch)
                raise
            finally:
                this_write.set_result(None)
        return True

    async def page(self, function_id: str, query: models.RunQuery) -> models.RunPage:
        await self.flush()
        select = sa.select(runs.c.facts).where(runs.c.function_id == function_id)
        if query.cursor:
            select = select.where(runs.c.run_id < query.cursor)
        rows = await self._hub.database.rows(select.order_by(runs.c.run_id.desc()).limit(query.limit + 1))
        found = [models.Run.model_validate_json(row.facts) for row in rows[: query.limit]]
        return models.RunPage(runs=found, next_cursor=found[-1].run_id if len(rows) > query.limit else None)

    def _put_back(self, batch: _Batch) -> None:
        """Queue a batch again. Through a long outage, the oldest records of the busiest function give way."""
        for function_id, records in batch.items():
            records.extend(self._unwritten.get(function_id, ()))
        self._unwritten |= batch
        self._added.set()
        sizes = Counter({name: sum(map(_size, records)) for name, records in self._unwritten.items()})
        dropped = 0
        while sizes.total() > _UNWRITTEN_BYTES:
            [(busiest, _)] = sizes.most_common(1)
            sizes[busiest] -= _size(self._unwritten[busiest].popleft())
            dropped += 1
            if not self._unwritten[busiest]:
                del self._unwritten[busiest]
        if dropped:
            log.error("runs_not_stored", count=dropped)


def _size(run: models.Run) -> int:
    return KIB + len(run.logs) + len(run.error or "")


def _write(batch: _Batch, connection: sa.Connection) -> None:
    for function_id in sorted(batch):  # in one order at every hub, or two could deadlock
        insert_runs(connection, function_id, batch[function_id])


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


def prune_runs(connection: sa.Connection) -> None:
    connection.execute(runs.delete().where(runs.c.started_at < time.time() - limits.RUN_DAYS * 86400))
