"""Hibernation of a QEMU guest: its memory goes to a file, and its process ends.

The file exists only while it matches the disk. So whenever it exists it is the truth, and a process is not.
"""

import structlog

from traforetto.worker.drivers.base import GuestSpec, Hibernation
from traforetto.worker.drivers.vm.qemu.emulator import Emulator
from traforetto.worker.drivers.vm.qemu.live_copy import end_copy
from traforetto.worker.drivers.vm.qemu.machine import QemuMachine
from traforetto.worker.drivers.vm.qemu.monitor import AWAIT_MEMORY, Monitor
from traforetto.worker.errors import DriverError
from traforetto.worker.host.durable import put_in_place, remove_for_good, sync_folder

log = structlog.get_logger()


class SavedMemory:
    def __init__(self, machine: QemuMachine) -> None:
        self._machine = machine
        self._file = machine.folder / "memory"
        self._draft = machine.folder / "memory.part"

    @property
    def exists(self) -> bool:
        return self._file.exists()

    async def discard(self) -> None:
        """Delete the saved memory for good. Back after a power cut, it would be older than the disk, and corrupt it."""
        await remove_for_good(self._file)
        self._draft.unlink(missing_ok=True)

    async def save(self) -> Hibernation:
        if self._machine.live and not self.exists:
            async with self._machine.monitor() as monitor:
                # An earlier worker may have been killed in the middle of a save, a wake or a fork.
                await monitor.cancel_writing()
                await monitor.execute("cont")
                await end_copy(monitor)
                await self._machine.flush_disk()
                await monitor.execute("stop")
                if failure := await self._write(monitor):
                    # Most likely the host's disk is full. The guest stays paused, and loses nothing.
                    log.warning("memory_not_saved", guest_id=self._machine.folder.name, reason=failure)
                    await self.discard()
                    return Hibernation(keeps_processes=True, holds_memory=True)
        await self._machine.kill()
        self._draft.unlink(missing_ok=True)
        return Hibernation(keeps_processes=self.exists, holds_memory=False)

    async def restore(self, emulator: Emulator, spec: GuestSpec) -> None:
        if self.exists:
            await self._machine.kill()
            async with self._machine.launching(emulator, spec, *AWAIT_MEMORY) as monitor:
                with self._file.open("rb") as file:
                    await monitor.load_memory(file)
            await self.discard()
        if not self._machine.live:
            raise DriverError("its saved memory is gone; restart it to boot from its disk")
        async with self._machine.monitor() as monitor:
            await monitor.execute("cont")
        await self._machine.set_clock()

    async def _write(self, monitor: Monitor) -> str | None:
        """Write the memory's file, and return the reason if that fails."""
        try:
            self._draft.touch(0o600)
            with self._draft.open("wb") as draft:
                if failure := await monitor.write_memory(draft):
                    return failure
            await sync_folder(self._machine.folder)  # a wake needs this boot's keys and hardware too
            await put_in_place(self._draft, self._file)
        except OSError as error:
            return str(error)
        return None
