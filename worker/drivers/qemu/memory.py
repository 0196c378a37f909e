"""Hibernation: a guest's memory goes to a file, and its process ends.

The file exists only while it matches the disk. So whenever it exists it is the truth, and a process is not.
"""

import asyncio
import time
from contextlib import suppress
from typing import Any

import asyncssh
import structlog

from traforetto.worker.drivers.base import DriverError, GuestSpec, Hibernation
from traforetto.worker.drivers.qemu.disks import end_copy
from traforetto.worker.drivers.qemu.emulator import Emulator
from traforetto.worker.drivers.qemu.machine import Machine
from traforetto.worker.drivers.qemu.monitor import Monitor
from traforetto.worker.drivers.qemu.tools import put_in_place

log = structlog.get_logger()

_GUEST_SECONDS = 30
_GUEST_FAILURES = (asyncssh.Error, DriverError, OSError)
_UNLIMITED_BANDWIDTH = 2**40
# The time is sent only once sudo is through, so that a slow start does not make it stale.
_SET_CLOCK = """exec sudo -n /bin/sh -c 'echo waiting; read -r now; exec date -s "@$now" >/dev/null'"""


class SavedMemory:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._file = machine.folder / "memory"
        self._draft = machine.folder / "memory.part"

    @property
    def exists(self) -> bool:
        return self._file.exists()

    def discard(self) -> None:
        self._file.unlink(missing_ok=True)
        self._draft.unlink(missing_ok=True)

    async def save(self) -> Hibernation:
        if self._machine.live and not self.exists:
            async with self._machine.monitor() as monitor:
                await _undo_unfinished_work(monitor)
                await self._flush_disk()
                await monitor.ask("stop")
                if failure := await self._write(monitor):
                    # Most likely the host's disk is full. The guest stays paused, and loses nothing.
                    log.warning("memory_not_saved", guest_id=self._machine.folder.name, reason=failure)
                    self.discard()
                    return Hibernation(keeps_processes=True, holds_memory=True)
        await self._machine.kill()
        self._draft.unlink(missing_ok=True)
        return Hibernation(keeps_processes=self.exists, holds_memory=False)

    async def restore(self, emulator: Emulator, spec: GuestSpec) -> None:
        if self.exists:
            await self._machine.kill()
            async with self._machine.launching(emulator, spec, "-S", "-incoming", "defer") as monitor:
                with self._file.open("rb") as file:
                    await monitor.ask("getfd", {"fdname": "memory"}, file.fileno())
                await monitor.ask("migrate-incoming", {"uri": "fd:memory"})
                await monitor.poll("query-status", lambda answer: answer["status"] != "inmigrate")
            self.discard()
        if not self._machine.live:
            raise DriverError("its saved memory is gone; restart it to boot from its disk")
        async with self._machine.monitor() as monitor:
            await monitor.ask("cont")
        await self._set_clock()

    async def _write(self, monitor: Monitor) -> str | None:
        """Gives the reason if it fails."""
        try:
            self._draft.touch(0o600)
            with self._draft.open("wb") as draft:
                await monitor.ask("getfd", {"fdname": "memory"}, draft.fileno())
            await monitor.ask("migrate-set-parameters", {"max-bandwidth": _UNLIMITED_BANDWIDTH})
            await monitor.ask("migrate", {"uri": "fd:memory"})
            outcome = await monitor.poll("query-migrate", _has_ended)
            if outcome["status"] != "completed":
                return str(outcome.get("error-desc", outcome["status"]))
            await put_in_place(self._draft, self._file)
        except OSError as error:
            return str(error)
        return None

    async def _flush_disk(self) -> None:
        """A stop or a fork uses the disk without the memory. A guest that does not answer is saved as it is."""
        with suppress(*_GUEST_FAILURES):
            async with asyncio.timeout(_GUEST_SECONDS), await self._machine.connect() as connection:
                command = await connection.create_process("exec sync", stderr=asyncssh.DEVNULL)
                await command.stdout.read(1)

    async def _set_clock(self) -> None:
        """A guest whose user took sudo away still wakes."""
        try:
            async with asyncio.timeout(_GUEST_SECONDS), await self._machine.connect() as connection:
                command = await connection.create_process(_SET_CLOCK, stderr=asyncssh.DEVNULL)
                await command.stdout.readuntil(b"waiting\n")
                command.stdin.write(b"%.3f\n" % time.time())
                await command.wait_closed()
                if command.returncode != 0:
                    raise DriverError(f"date exited with {command.returncode}")
        except (*_GUEST_FAILURES, asyncio.IncompleteReadError) as error:
            log.warning("clock_not_set", guest_id=self._machine.folder.name, reason=repr(error)[:200])


async def _undo_unfinished_work(monitor: Monitor) -> None:
    """An earlier worker may have been killed in the middle of a save, a wake or a fork."""
    await monitor.ask("migrate_cancel")
    await monitor.poll("query-migrate", _has_ended)
    await monitor.ask("cont")
    await end_copy(monitor)


def _has_ended(migration: dict[str, Any]) -> bool:
    return migration.get("status", "none") in ("none", "completed", "failed", "cancelled")
