"""Accounts for a worker's cores, memory and guest slots: what is promised to leases, and what guests hold."""

import asyncio
from collections import Counter
from collections.abc import Callable

from traforetto.common.api.errors import ApiError, no_capacity
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.fairness.shares import within_share
from traforetto.common.protocol.capacity import Usage, limit_met
from traforetto.worker.storage.disk import SHARE_RATIO, DiskLedger

_ALLOCATE_SECONDS = 30
# A sandbox at rest takes no slot, but its record stays in memory and in every heartbeat.
RESTING_BYTES = 80 * MIB
LEAST_RECORD_BYTES = 16 * KIB


class _Ledger:
    def __init__(self) -> None:
        self.used = Usage()
        self._held: dict[str, Usage] = {}

    def held_by(self, holder: str) -> Usage:
        return self._held.get(holder, Usage())

    def used_with(self, holder: str, usage: Usage) -> Usage:
        return self.used.minus(self.held_by(holder)).plus(usage)

    def set(self, holder: str, usage: Usage) -> None:
        self.used = self.used_with(holder, usage)
        self._held[holder] = usage
        if usage == Usage():
            del self._held[holder]


class Capacity:
    """Capacity is first promised to a sandbox as a lease, and then taken by a guest. Warm guests take what is left."""

    def __init__(self, total: Usage, disk: DiskLedger, on_change: Callable[[], None]) -> None:
        self.total = total
        self.disk = disk
        self._on_change = on_change
        self._leases = _Ledger()
        self._guests = _Ledger()
        self._leaving: set[str] = set()
        self._waiting = Usage()
        self._freed = asyncio.Event()
        self._resting: dict[str, tuple[str, int]] = {}
        self._resting_bytes: Counter[str] = Counter()

    @property
    def leased(self) -> Usage:
        return self._leases.used

    @property
    def allocated(self) -> Usage:
        return self._guests.used

    def check_new_sandbox(self, client_id: str, disk_bytes: int = 0) -> None:
        """Raise if this client may keep no more sandboxes here."""
        self.disk.check(client_id, disk_bytes)
        free = RESTING_BYTES - self._resting_bytes.total()
        if not within_share(self._resting_bytes[client_id], free, SHARE_RATIO):
            message = "this client has too many stopped and hibernating sandboxes on its worker; delete some"
            raise ApiError("too_many_sandboxes", message)

    def lease(self, sandbox_id: str, usage: Usage) -> bool:
        """Promise `usage` to the sandbox if it fits, and say whether it did."""
        if fits := self._leases.used_with(sandbox_id, usage).within(self.total):
            self._set_lease(sandbox_id, usage)
        return fits

    def why_full(self, sandbox_id: str, usage: Usage) -> str | None:
        return limit_met(usage, self.total.minus(self._leases.used_with(sandbox_id, Usage())), self.total)

    def end_lease(self, sandbox_id: str) -> None:
        self._set_lease(sandbox_id, Usage())

    def settle(self, sandbox_id: str, guest_id: str, usage: Usage) -> None:
        """Record what a sandbox really holds, after a move or as a new worker finds it."""
        self._set_lease(sandbox_id, usage)
        self.hold(guest_id, usage)

    def held_by(self, guest_id: str) -> Usage:
        return self._guests.held_by(guest_id)

    def note_resting(self, sandbox_id: str, client_id: str, record_bytes: int) -> None:
        """Count a stopped or hibernating sandbox's record against its client, until its next lease."""
        if sandbox_id not in self._resting:
            self._resting[sandbox_id] = (client_id, max(record_bytes, LEAST_RECORD_BYTES))
            self._resting_bytes[client_id] += self._resting[sandbox_id][1]

    def hold(self, guest_id: str, usage: Usage) -> None:
        self._guests.set(guest_id, usage)
        self._freed.set()
        self._freed.clear()
        self._on_change()

    async def allocate(self, guest_id: str, usage: Usage, evict: Callable[[], bool]) -> None:
        """Hold `usage` for a leased guest, calling `evict` and waiting until it fits."""
        needed = usage.minus(self._guests.held_by(guest_id))
        self._waiting = self._waiting.plus(needed)
        try:
            async with asyncio.timeout(_ALLOCATE_SECONDS):
                while not self._guests.used_with(guest_id, usage).within(self.total):
                    while not self._enough_is_leaving() and evict():
                        pass
                    await self._freed.wait()
        except TimeoutError:
            raise no_capacity("the guests that have to make room are slow to go; try again") from None
        finally:
            self._waiting = self._waiting.minus(needed)
        self.hold(guest_id, usage)

    def can_spare(self, usage: Usage, warm: Usage) -> bool:
        """Whether one more warm guest fits, beside those that take `warm`."""
        promised, taken = self.leased.plus(warm), self.allocated.plus(self._waiting)
        return promised.plus(usage).within(self.total) and taken.plus(usage).within(self.total)

    def mark_leaving(self, guest_id: str) -> None:
        self._leaving.add(guest_id)

    def release(self, guest_id: str) -> None:
        self._leaving.discard(guest_id)
        self.hold(guest_id, Usage())

    def _set_lease(self, sandbox_id: str, usage: Usage) -> None:
        self._leases.set(sandbox_id, usage)
        if (resting := self._resting.pop(sandbox_id, None)) is not None:
            self._resting_bytes -= Counter({resting[0]: resting[1]})
        self._on_change()

    def _enough_is_leaving(self) -> bool:
        staying = self.allocated.plus(self._waiting)
        for guest_id in self._leaving:
            staying = staying.minus(self._guests.held_by(guest_id))
        return staying.within(self.total)
