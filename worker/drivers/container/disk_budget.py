"""A soft limit on what each guest stores. A hard one would take a file system for each guest."""

import os
import shutil
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

import structlog

from traforetto.common.limits import KIB, MIB
from traforetto.worker.drivers.container.programs import own_program, run_program

log = structlog.get_logger()

FLAG = "over-budget"
_LONGEST_UNMEASURED_SECONDS = 300
_SLACK_BYTES = MIB


async def layer_bytes(guest_folder: Path) -> int:
    sizing = ("du", "-skx") if os.geteuid() == 0 else (*own_program("layers"), "size")
    stdout = (await run_program(*sizing, guest_folder / "disk")).stdout
    return int(stdout.split()[0]) * KIB if stdout else 0


@dataclass
class _Reading:
    used: int
    growth: int  # of the whole file system, until this reading
    taken_at: float


class DiskBudget:
    """Walking a guest's files is slow, so it waits until the file system has grown enough to matter."""

    def __init__(
        self, folder: Path, budget_mib: int, end_commands: Callable[[Path], Awaitable[None]]
    ) -> None:
        self._folder = folder
        self._budget = budget_mib * MIB
        self._end_commands = end_commands
        self._readings: dict[Path, _Reading | None] = {}
        self._growth = 0
        self._last_used: int | None = None

    def watch(self, guest_folder: Path, *, empty: bool) -> None:
        self._readings[guest_folder] = self._reading(0) if empty else None

    def forget(self, guest_folder: Path) -> None:
        self._readings.pop(guest_folder, None)

    async def check(self) -> None:
        self._note_growth()
        for guest_folder, last in list(self._readings.items()):
            if guest_folder in self._readings and (last is None or self._is_due(last)):
                await self._measure(guest_folder, last)

    def _is_due(self, last: _Reading) -> bool:
        could_be_over = last.used + self._growth - last.growth > self._budget
        return could_be_over or time.monotonic() - last.taken_at > _LONGEST_UNMEASURED_SECONDS

    async def _measure(self, guest_folder: Path, last: _Reading | None) -> None:
        reading = self._reading(0)
        reading.used = await layer_bytes(guest_folder)
        if self._readings.get(guest_folder, reading) is not last:
            return  # it was stopped meanwhile
        self._readings[guest_folder] = reading
        over, flag = reading.used > self._budget, guest_folder / FLAG
        was_over = flag.stat().st_size > 0
        if over != was_over:
            os.truncate(flag, int(over))  # a hole, which even a full disk has room for
            log.warning("disk_over_budget" if over else "disk_within_budget", guest_id=guest_folder.name)
        elif over and last is not None:
            if reading.used > last.used + _SLACK_BYTES:
                await self._end_commands(guest_folder)
            else:
                reading.used = min(reading.used, last.used)  # so that slow growth adds up

    def _reading(self, used: int) -> _Reading:
        self._note_growth()
        return _Reading(used, self._growth, time.monotonic())

    def _note_growth(self) -> None:
        used = shutil.disk_usage(self._folder).used
        if self._last_used is not None:
            self._growth += max(used - self._last_used, 0)
        self._last_used = used
