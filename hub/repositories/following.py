"""Runs a reconciler for each repository that this hub holds.

A hub holds a repository by a lease on its row. Two at once, as when their clocks differ, do no harm.
"""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.tasks import Tasks
from traforetto.hub.context import Hub
from traforetto.hub.database import RowLeases
from traforetto.hub.errors import HubError
from traforetto.hub.tables import repositories
from traforetto.reconciler.desired import Secrets
from traforetto.reconciler.loop import Assignment, Reconciler, reconciling
from traforetto.reconciler.nix import NixSettings
from traforetto.reconciler.source import GitSource
from traforetto.reconciler.status import Status

log = structlog.get_logger()
_HOLD_HEARTBEATS = 10
_LEASES = RowLeases(repositories.c.repository_id, repositories.c.held_until)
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
                    await self._hub.database.execute(release)

    async def _step(self) -> None:
        unsaved = {repo_id: one.unsaved for repo_id, one in self._followers.items() if one.unsaved}
        held = await self._hub.database.run(lambda connection: self._hold(connection, unsaved))
        for repo_id, follower in list(self._followers.items()):
            if follower.unsaved is unsaved.get(repo_id):
                follower.unsaved = None
            if repo_id not in held and follower.task is not None:
                del self._followers[repo_id]
                follower.task.cancel()
        for repo_id, wakes in held.items():
            if repo_id not in self._followers:
                self._followers[repo_id] = new = _Follower(wakes)
                new.task = self._tasks.keep_running("reconciler", partial(self._follow, repo_id, new))
            follower = self._followers[repo_id]
            if follower.wakes != wakes and follower.reconciler is not None:
                follower.wakes = wakes
                follower.reconciler.wake()

    def _hold(self, connection: sa.Connection, unsaved: dict[str, tuple[Status, float]]) -> dict[str, int]:
        """Renew and claim leases, store new statuses, and return the count of wakes of each repository held."""
        c, seconds = repositories.c, _HOLD_HEARTBEATS * self._hub.settings.heartbeat_seconds
        mine = c.holder == self._id
        _LEASES.extend(connection, mine & (c.held_until < time.time() + seconds * 2 / 3), seconds)
        for repo_id, (status, checked_at) in unsaved.items():
            this = repositories.update().where(mine, c.repository_id == repo_id)
            connection.execute(this.values(status=status.model_dump_json(), checked_at=checked_at))
        # Last, so that no hub waits for a row while it has locked another hub's.
        _LEASES.claim(connection, sa.select(c.repository_id), seconds, holder=self._id)
        return dict(connection.execute(sa.select(c.repository_id, c.wakes).where(mine)).tuples().all())

    async def _follow(self, repo_id: str, follower: _Follower) -> None:
        def note(status: Status) -> None:
            follower.unsaved = status, time.time()

        while True:
            try:
                async with reconciling(await self._assignment(repo_id)) as follower.reconciler:
                    await follower.reconciler.follow(note)
            except Exception as error:
                known = isinstance(error, ApiError | OSError)
                cause = f"the hub cannot follow it: {error if known else 'its log has the cause'}"
                note(Status(state="failing", head=None, commit=None, error=cause, sandboxes=[]))
                if not known:
                    raise  # for the supervisor, which logs it and starts this again
            await asyncio.sleep(_RETRY_SECONDS)

    async def _assignment(self, repo_id: str) -> Assignment:
        query = repositories.select().where(repositories.c.repository_id == repo_id)
        if (row := await self._hub.database.first(query)) is None:
            raise HubError("repository_not_found", "it has been removed")
        private, settings = json.loads(self._hub.vault.open(row.sealed, repo_id)), self._hub.settings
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
