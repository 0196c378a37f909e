"""The records of runs. They are written in batches, so that a call does not wait for the database."""

import asyncio
import time
from collections import deque
from contextlib import suppress

import sqlalchemy as sa

from traforetto.common.errors import ApiError
from traforetto.hub.apps import limits, models
from traforetto.hub.apps.tables import runs
from traforetto.hub.context import Hub

_BATCH_SECONDS = 0.25


class Runs:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._unwritten: dict[str, deque[models.Run]] = {}
        self._writing = asyncio.Lock()

    def add(self, function_id: str, run: models.Run) -> None:
        if not self._unwritten:
            self._hub.tasks.spawn(self._flush_soon(), detached=True)
        self._unwritten.setdefault(function_id, deque(maxlen=limits.RUNS)).append(run)

    async def flush(self) -> None:
        """What cannot be written is dropped, and the database's outage is logged."""
        async with self._writing:
            batch, self._unwritten = self._unwritten, {}
            if batch:
                with suppress(ApiError):
                    await self._hub.database.run(lambda connection: _write(batch, connection))

    async def page(self, function_id: str, query: models.RunQuery) -> models.RunPage:
        await self.flush()
        select = sa.select(runs.c.facts).where(runs.c.function_id == function_id)
        if query.cursor:
            select = select.where(runs.c.run_id < query.cursor)
        select = select.order_by(runs.c.run_id.desc()).limit(query.limit + 1)
        rows = await self._hub.database.run(lambda connection: connection.scalars(select).all())
        found = [models.Run.model_validate_json(facts) for facts in rows[: query.limit]]
        return models.RunPage(runs=found, next_cursor=found[-1].run_id if len(rows) > query.limit else None)

    async def _flush_soon(self) -> None:
        await asyncio.sleep(_BATCH_SECONDS)
        await self.flush()


def _write(batch: dict[str, deque[models.Run]], connection: sa.Connection) -> None:
    for function_id in sorted(batch):  # in one order at every hub, or two could deadlock
        _add(function_id, batch[function_id], connection)


def _add(function_id: str, records: deque[models.Run], connection: sa.Connection) -> None:
    rows = [
        {"run_id": run.run_id, "started_at": run.started_at.timestamp(), "facts": run.model_dump_json()}
        for run in records
    ]
    connection.execute(runs.insert().values(function_id=function_id), rows)
    mine = runs.c.function_id == function_id
    first_too_many = (
        sa.select(runs.c.run_id).where(mine).order_by(runs.c.run_id.desc()).offset(limits.RUNS).limit(1)
    )
    connection.execute(runs.delete().where(mine, runs.c.run_id <= first_too_many.scalar_subquery()))


def prune_runs(connection: sa.Connection) -> None:
    connection.execute(runs.delete().where(runs.c.started_at < time.time() - limits.RUN_DAYS * 86400))
