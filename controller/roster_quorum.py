"""Delays a write of an image's or a volume's name until other workers have stored the roster that records it."""

import asyncio
import time
from contextlib import suppress

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.roster import SYNC_ROSTER_PATH, Empty
from traforetto.common.tasks import Tasks
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

_QUORUM_SIZE = 8  # in a larger fleet, the others get the change at their next heartbeat
_POLL_SECONDS = 0.005
_SYNC_SECONDS = 10


class RosterQuorum:
    def __init__(self, fleet: Fleet, fan_out: FanOut, tasks: Tasks) -> None:
        self._fleet = fleet
        self._fan_out = fan_out
        self._tasks = tasks

    async def confirm(self, seconds: float, writer: str | None = None) -> None:
        """Wait until workers other than `writer` have the roster on disk. One that falls silent is not waited for."""
        registry, roster = self._fleet.registry, self._fleet.members.roster
        position, deadline = roster.position, time.monotonic() + seconds
        others = [one for one in self._fleet.reporting(registry.workers) if one.worker_id != writer]
        others.sort(key=lambda one: one.reported_at, reverse=True)
        chosen = [one.worker_id for one in others[:_QUORUM_SIZE]]

        def lagging() -> list[WorkerEntry]:
            workers = self._fleet.reporting(one for one in chosen if one in registry.workers)
            return [one for one in workers if not roster.is_stored(one.report.roster, position)]

        for worker in lagging():
            self._tasks.spawn(self._ask_to_sync(worker), detached=True)
        while late := lagging():
            if time.monotonic() > deadline:
                raise registry.unavailable(
                    f"the worker {late[0].report.hostname!r} is slow to record this change"
                )
            await asyncio.sleep(_POLL_SECONDS)

    async def _ask_to_sync(self, worker: WorkerEntry) -> None:
        with suppress(ApiError):  # its next heartbeat does as well
            await self._fan_out.ask_one(worker, SYNC_ROSTER_PATH, Empty(), Empty, _SYNC_SECONDS)
