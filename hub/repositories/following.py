"""Runs a reconciler for each repository that this hub holds.

A hub holds a repository for as long as it keeps saying so. Two at once, as when their clocks differ, do no harm.
"""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.tasks import Tasks
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.repositories.tables import repositories
from traforetto.reconciler.desired import Secrets
from traforetto.reconciler.loop import Assignment, Reconciler, reconciling
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.source import GitSource
from traforetto.reconciler.status import Status

log = structlog.get_logger()
_HOLD_HEARTBEATS = 10
_RETRY_SECONDS = 30
_ADVICE = "register the repository with it"


@dataclass
class _Follower:
    wakes: int
    task: asyncio.Task[None] | None = None
    reconciler: Reconciler | None = None
    unsaved: tuple[Status, float] | None = None


class RepositoryFollowers:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._id = new_id("hub")
        self._tasks = Tasks()
        self._nudged = asyncio.Event()
        self._followers: dict[str, _Follower] = {}

    def nudge(self) -> None:
        self._nudged.set()

    async def run(self) -> None:
        try:
            while True:
                self._nudged.clear()
                with suppress(ApiError):  # without its database it goes on with what it has
                    await self._step()
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._nudged.wait(), self._hub.settings.heartbeat_seconds)
        finally:
            await self._tasks.close()
            if self._followers:
                self._followers.clear()  # their tasks have ended, and a restart of this loop must make new ones
                release = repositories.update().where(repositories.c.holder == self._id).values(held_until=0)
                with suppress(ApiError):
                    await self._hub.database.run(lambda connection: connection.execute(release))

    async def _step(self) -> None:
        unsaved = {its_id: one.unsaved for its_id, one in self._followers.items() if one.unsaved}
        held = await self._hub.database.run(lambda connection: self._hold(connection, unsaved))
        for its_id, follower in list(self._followers.items()):
            if follower.unsaved is unsaved.get(its_id):
                follower.unsaved = None
            if its_id not in held and follower.task is not None:
                del self._followers[its_id]
                follower.task.cancel()
        for its_id, wakes in held.items():
            if its_id not in self._followers:
                self._followers[its_id] = new = _Follower(wakes)
                new.task = self._tasks.keep_running("reconciler", partial(self._follow, its_id, new))
            follower = self._followers[its_id]
            if follower.wakes != wakes and follower.reconciler is not None:
                follower.wakes = wakes
                follower.reconciler.wake()

    def _hold(self, connection: sa.Connection, unsaved: dict[str, tuple[Status, float]]) -> dict[str, int]:
        """Gives the count of wakes for each repository that is now ours. Rows are changed in one order."""
        now, c, held = time.time(), repositories.c, {}
        seconds = _HOLD_HEARTBEATS * self._hub.settings.heartbeat_seconds
        free = (c.holder == self._id) | (c.held_until < now)
        query = sa.select(c.repository_id, c.wakes, c.held_until).where(free).order_by(c.repository_id)
        for its_id, wakes, held_until in connection.execute(query).all():
            if its_id in unsaved or held_until < now + seconds * 2 / 3:
                values: dict[str, Any] = {"holder": self._id, "held_until": now + seconds}
                if its_id in unsaved:
                    values |= {
                        "status": unsaved[its_id][0].model_dump_json(),
                        "checked_at": unsaved[its_id][1],
                    }
                claim = repositories.update().where(c.repository_id == its_id, free).values(values)
                if not connection.execute(claim).rowcount:
                    continue
            held[its_id] = wakes
        return held

    async def _follow(self, its_id: str, follower: _Follower) -> None:
        def note(status: Status) -> None:
            follower.unsaved = status, time.time()

        while True:
            try:
                async with reconciling(await self._assignment(its_id)) as follower.reconciler:
                    await follower.reconciler.follow(note)
            except Exception as error:
                known = isinstance(error, ApiError | OSError)
                cause = f"the hub cannot follow it: {error if known else 'its log has the cause'}"
                note(Status(state="failing", head=None, commit=None, error=cause, sandboxes=[]))
                if not known:
                    raise  # for the supervisor, which logs it and starts this again
            await asyncio.sleep(_RETRY_SECONDS)

    async def _assignment(self, its_id: str) -> Assignment:
        query = repositories.select().where(repositories.c.repository_id == its_id)
        if (
            row := await self._hub.database.run(lambda connection: connection.execute(query).first())
        ) is None:
            raise HubError("repository_not_found", "it has been removed")
        private, settings = json.loads(self._hub.vault.open(row.sealed, its_id)), self._hub.settings
        log.info("repository_held", repository=row.name)
        return Assignment(
            GitSource.parse(private["url"], row.branch),
            row.owner,
            self._hub.fleet.client_of(row.client_id),
            Secrets(private["secrets"], _ADVICE),
            NixSettings(nix_cache=settings.nix_cache, nix_key_file=settings.nix_key_file),
            row.interval_seconds,
            lambda text: log.info("repository_event", repository=row.name, detail=text),
        )
