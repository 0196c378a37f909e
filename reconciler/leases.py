"""Renews the leases of the reconciler's sandboxes.

It has a clock of its own, so that neither a broken repository nor a silent controller lets a lease end.
"""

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
    def __init__(self, fleet: ObservedFleet, report: Callable[[str], object]) -> None:
        self._fleet = fleet
        self._report = report
        self.renewals = Tasks()
        self._slots: dict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(_AT_ONCE))
        self._not_before: dict[str, float] = {}

    async def run(self) -> None:
        while True:
            self._start_due()
            await asyncio.sleep(_TICK_SECONDS)

    async def renew_due(self) -> None:
        self._start_due()
        await self.renewals.drain()

    def _start_due(self) -> None:
        now = time.monotonic()
        self._not_before = {sandbox_id: at for sandbox_id, at in self._not_before.items() if at > now}
        for owned in self._fleet:
            if owned.sandbox.id not in self._not_before and owned.is_due_for_renewal:
                self._not_before[owned.sandbox.id] = float("inf")
                self.renewals.spawn(self._renew(owned))

    async def _renew(self, owned: OwnedSandbox) -> None:
        sandbox, tags = owned.sandbox, owned.tags
        try:
            async with self._slots[worker_id_in(sandbox.id)]:
                await sandbox.renew(tags.ttl_seconds)
            owned.lease_seen_at = time.monotonic()
        except errors.SandboxNotFoundError:
            pass  # the next list shows it
        except errors.TraforettoError as error:
            self._report(f"{tags.name}/{tags.slot}: cannot renew {sandbox.id}: {error}")
        finally:
            # Also after a success, since by a skewed clock it may be due again at once.
            self._not_before[sandbox.id] = time.monotonic() + min(tags.ttl_seconds / 8, 60)
