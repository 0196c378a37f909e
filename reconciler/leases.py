"""Renews leases, on a clock of its own: neither a broken repository nor a silent controller lets one end."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable

from traforetto import errors
from traforetto.common.api.ids import worker_id_in
from traforetto.common.tasks import Tasks
from traforetto.reconciler.fleet import ObservedFleet, OwnedSandbox

_TICK_SECONDS = 1
_AT_ONCE = 8  # for each worker, so that a silent one holds up no other


class Leases:
    def __init__(self, fleet: ObservedFleet, say: Callable[[str], object]) -> None:
        self._fleet = fleet
        self._say = say
        self._tasks = Tasks()
        self._turns: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(_AT_ONCE))
        self._not_before: dict[str, float] = {}

    async def keep(self) -> None:
        while True:
            self._start_due()
            await asyncio.sleep(_TICK_SECONDS)

    async def renew_due(self) -> None:
        self._start_due()
        await self._tasks.drain()

    async def close(self) -> None:
        await self._tasks.close()

    def _start_due(self) -> None:
        now = time.monotonic()
        self._not_before = {sandbox_id: at for sandbox_id, at in self._not_before.items() if at > now}
        for owned in self._fleet:
            if owned.sandbox.id not in self._not_before and owned.is_due_for_renewal:
                self._not_before[owned.sandbox.id] = float("inf")
                self._tasks.spawn(self._renew(owned))

    async def _renew(self, owned: OwnedSandbox) -> None:
        sandbox, marks = owned.sandbox, owned.marks
        try:
            async with self._turns[worker_id_in(sandbox.id)]:
                await sandbox.renew(marks.ttl_seconds)
            owned.lease_seen_at = time.monotonic()
        except errors.SandboxNotFoundError:
            pass  # the next list shows it
        except errors.TraforettoError as error:
            self._say(f"{marks.name}/{marks.slot}: cannot renew {sandbox.id}: {error}")
        finally:
            # Also after a success, since by a skewed clock it may be due again at once.
            self._not_before[sandbox.id] = time.monotonic() + min(marks.ttl_seconds / 8, 60)
