"""Runs triggers' events from the outbox, with retries. It also fires schedules, and prunes old runs and keys."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import ApiError
from traforetto.hub import tables
from traforetto.hub.apps import limits, outbox
from traforetto.hub.apps.kv import prune_expired
from traforetto.hub.apps.runs import prune_runs, record_drop
from traforetto.hub.apps.triggers import fire_due
from traforetto.hub.context import Hub
from traforetto.hub.functions.http import request_fields
from traforetto.hub.functions.invoker import Invocation, Invoker

log = structlog.get_logger()
RETRY_SECONDS = (1, 4, 15, 60, 300, 1800)
_POLL_SECONDS = 2  # for what other hubs add
_BUSY_SECONDS = 2
_MIN_PAUSE_SECONDS = 0.05
_PRUNE_SECONDS = 60
_NEXT_TIMES = sa.select(
    sa.select(sa.func.min(tables.triggers.c.next_at)).scalar_subquery(),
    sa.select(sa.func.min(tables.outbox.c.due_at)).scalar_subquery(),
)


class Dispatcher:
    def __init__(self, hub: Hub, invoker: Invoker) -> None:
        self._hub = hub
        self._invoker = invoker
        self._wake = invoker.kv.has_events
        self._running: dict[str, outbox.TriggerEvent] = {}
        self._renewing = asyncio.Lock()
        self._renewed_at = self._pruned_at = time.monotonic()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            rest: float = _POLL_SECONDS
            with suppress(ApiError):  # the database is away, which is logged there
                rest = await self._step()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), rest)

    async def _step(self) -> float:
        """Do what is due, and return the seconds until the next step."""
        run, now = self._hub.database.run, time.monotonic()
        if self._running and now - self._renewed_at >= outbox.CLAIM_SECONDS / 4:
            async with self._renewing:
                await run(partial(outbox.renew, list(self._running)))
            self._renewed_at = now
        if now - self._pruned_at >= _PRUNE_SECONDS:
            self._pruned_at = now
            await run(prune_runs)
            await run(prune_expired)
        next_tick, next_event = await run(lambda connection: connection.execute(_NEXT_TIMES).one())
        waits = [moment - time.time() for moment in (next_tick, next_event) if moment is not None]
        if not waits or min(waits) > 0:
            return min([*waits, _POLL_SECONDS])
        if ticked := next_tick is not None and next_tick <= time.time():
            await run(fire_due)
        claimed = await run(partial(outbox.claim, running=list(self._running.values())))
        for event in claimed:
            self._running[event.event_id] = event
            self._hub.tasks.spawn(self._deliver(event), detached=True)
        # With none claimed, what is due waits for a run here to end, and that wakes this.
        return _MIN_PAUSE_SECONDS if claimed or ticked else min([*(wait for wait in waits if wait > 0), 1])

    async def _deliver(self, event: outbox.TriggerEvent) -> None:
        try:
            failures, pause = await self._attempt(event)
            await self._invoker.runs.written()
            if failures > len(RETRY_SECONDS):
                settle = partial(_give_up, event)
            elif pause is None:
                settle = partial(outbox.remove, event.event_id)
            else:
                settle = partial(outbox.retry, event.event_id, pause, failures)
            async with self._renewing:
                await self._hub.database.run(settle)
        finally:  # after an error, its claim runs out
            del self._running[event.event_id]
            self._wake.set()

    async def _attempt(self, event: outbox.TriggerEvent) -> tuple[int, float | None]:
        """Run an event once. Return its failures so far, and the pause before the next attempt if there is one."""
        await self._hub.directory.refresh(now=True)
        app = await self._hub.directory.view(event.app_id)
        function = app.function(event.function)
        ids = {"event_id": event.event_id, "trigger_id": event.trigger_id}
        payload: dict[str, Any] = event.payload | ids | {"attempt": event.failures + 1}
        parent, request = payload.pop("parent_run_id", None), request_fields("POST", "/", {}, b"", ())
        call = Invocation(
            app, function, payload["type"], request, event=payload, depth=event.depth, parent_run_id=parent
        )
        outcome = await self._invoker.run(call)
        if isinstance(outcome.response, ApiError) and outcome.response.retry_after:  # it did not run
            return event.failures, _BUSY_SECONDS
        if outcome.status_code < 500 or event.depth >= limits.DEPTH:
            return event.failures, None
        if event.failures < len(RETRY_SECONDS):
            return event.failures + 1, RETRY_SECONDS[event.failures]
        log.warning("event_given_up", app=app.slug, function=event.function, event_id=event.event_id)
        return event.failures + 1, None


def _give_up(event: outbox.TriggerEvent, connection: sa.Connection) -> None:
    """Drop an event and record that. A change's key is left out, as viewers may read runs but not the store."""
    payload = event.payload
    if payload["type"] == "cron":
        what = f"the tick of {payload['scheduled_at']}"
    else:
        what = f"a {payload['op']} in {payload['collection']}"
    reason = f"{event.event_id}, {what}, was given up after {event.failures + 1} attempts"
    record_drop(connection, event.trigger_id, reason, payload.get("parent_run_id"))
    outbox.remove(event.event_id, connection)
