"""Measures what guests store, and stops those that store too much.

Walking a guest's files is slow, so that waits until the file system has grown by enough to matter to it.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

import structlog

from traforetto.common.limits import MIB
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import DriverError, LimitingWrites, Stored
from traforetto.worker.supply.disk import DiskLedger
from traforetto.worker.supply.guest import Guest
from traforetto.worker.supply.volumes import Volume

log = structlog.get_logger()

_BLOCKED_SECONDS = 1
_LONGEST_UNMEASURED_SECONDS = 300
_SHARED_VOLUME_SECONDS = 1  # its file system is not the one that is watched
_SLACK_BYTES = 1 * MIB
_CLIENTS_AT_ONCE = 4


@dataclass
class _Reading:
    used: int
    growth: int  # of the whole file system, until this reading
    taken_at: float
    taken: bool = True  # and not assumed of a new guest, whose volumes it then leaves out


class DiskWatch:
    def __init__(self, ledger: DiskLedger, file_system_used: Callable[[], int], tasks: Tasks) -> None:
        self._ledger = ledger
        self._file_system_used = file_system_used
        self._tasks = tasks
        self._readings: dict[Guest, _Reading | None] = {}
        self._measuring: dict[str, asyncio.Task[None]] = {}
        self._turns = asyncio.Semaphore(_CLIENTS_AT_ONCE)
        self._last_used = file_system_used()
        self._growth = 0

    def watch(self, guest: Guest, *, empty: bool = False) -> None:
        self._readings[guest] = _Reading(0, self._growth, time.monotonic(), False) if empty else None

    def forget(self, guest: Guest) -> None:
        self._readings.pop(guest, None)

    async def measure(self, guest: Guest) -> Stored | None:
        """None if the driver cannot say."""
        try:
            stored = await guest.driver.stored(guest.spec.guest_id)
        except (DriverError, OSError) as error:
            log.warning("disk_not_measured", guest_id=guest.spec.guest_id, reason=str(error))
            return None
        guest.disk.measured(stored.total_bytes)
        return stored

    async def come_to_rest(self, guest: Guest) -> None:
        """For a guest that can write no more until it is watched again."""
        self.forget(guest)
        async with guest.link.budget.scans:
            await self.measure(guest)
        self.measure_volumes_soon(guest)

    def measure_volumes_soon(self, guest: Guest) -> None:
        async def measure() -> None:
            async with guest.link.budget.scans:
                await self._measure_volumes(guest)

        if guest.volumes:
            self._tasks.spawn(measure(), detached=True)

    def check(self) -> None:
        """One client's slow folders hold up no other's."""
        used, now = self._file_system_used(), time.monotonic()
        self._growth += max(used - self._last_used, 0)
        self._last_used = used
        self._ledger.recount()
        self._measuring = {client: task for client, task in self._measuring.items() if not task.done()}
        due: dict[str, list[Guest]] = {}
        for guest, last in self._readings.items():
            if guest.disk.client_id not in self._measuring and self._is_due(guest, last, now):
                due.setdefault(guest.disk.client_id, []).append(guest)
        for client_id, guests in due.items():
            self._measuring[client_id] = self._tasks.spawn(self._go_through(guests), detached=True)

    def _is_due(self, guest: Guest, last: _Reading | None, now: float) -> bool:
        if last is None or any(self._volume_is_due(volume, guest, now) for volume in guest.volumes):
            return True
        if guest.writes_blocked:
            return now - last.taken_at > _BLOCKED_SECONDS or self._growth - last.growth > _SLACK_BYTES
        room = self._ledger.room(guest.disk.client_id) // 2
        if guest.limiting is not None:
            room = min(room, guest.limiting.disk_limit_bytes - guest.disk.stored_bytes)
        return self._growth - last.growth > room or now - last.taken_at > _LONGEST_UNMEASURED_SECONDS

    def _volume_is_due(self, volume: Volume, guest: Guest, now: float) -> bool:
        if volume.store.shared:
            return now - volume.measured_at > _SHARED_VOLUME_SECONDS
        # One that is over has the pace of its blocked guests.
        return volume.growth is None or (
            self._growth - volume.growth > volume.room_bytes and not guest.writes_blocked
        )

    async def _measure_volumes(self, guest: Guest) -> None:
        for volume in list(guest.volumes):
            volume.growth = self._growth
            await volume.measure()

    async def _go_through(self, guests: list[Guest]) -> None:
        """It rests for as long as it worked, and so never takes more than half of a core."""
        took = 0.0
        for guest in guests:
            async with self._turns:
                began = time.monotonic()
                if guest in self._readings:
                    await self._take_reading(guest)
                took += time.monotonic() - began
        await asyncio.sleep(took)

    async def _take_reading(self, guest: Guest) -> None:
        last, growth = self._readings[guest], self._growth
        stored = await self.measure(guest)
        await self._measure_volumes(guest)
        if guest not in self._readings:
            return  # it came to rest meanwhile
        in_volumes = sum(volume.used_bytes for volume in guest.volumes)
        reading = self._readings[guest] = _Reading(
            guest.disk.stored_bytes + in_volumes, growth, time.monotonic()
        )
        if stored is not None and guest.limiting is not None:
            try:
                await self._enforce(guest, guest.limiting, stored, last, reading)
            except OSError as error:
                log.warning("disk_not_limited", guest_id=guest.spec.guest_id, reason=str(error))

    async def _enforce(
        self, guest: Guest, driver: LimitingWrites, stored: Stored, last: _Reading | None, reading: _Reading
    ) -> None:
        guest_id = guest.spec.guest_id
        over = stored.total_bytes > driver.disk_limit_bytes or not self._ledger.within(guest.disk.client_id)
        over = over or any(volume.room_bytes < 0 for volume in guest.volumes)
        was_over, guest.writes_blocked = driver.block_writes(guest_id, over), over
        if over != was_over:
            log.warning("disk_over_budget" if over else "disk_within_budget", guest_id=guest_id)
        growing = was_over and last is not None and last.taken and reading.used > last.used + _SLACK_BYTES
        # Files with no name cannot be deleted, so their holders have to end.
        if over and (growing or stored.unnamed_bytes > _SLACK_BYTES):
            log.warning("commands_killed", guest_id=guest_id, reason="the disk grew on past its budget")
            await driver.end_commands(guest_id, only_holding_unnamed=not growing)
        elif over and was_over and last is not None and last.taken:
            reading.used = min(reading.used, last.used)  # so that slow growth adds up
