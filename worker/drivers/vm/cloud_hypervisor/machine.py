"""One Cloud Hypervisor guest: booting, pausing and ending its process."""

import asyncio
import shutil
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path

from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.vm.cloud_hypervisor.api import CloudHypervisorApi
from traforetto.worker.drivers.vm.cloud_hypervisor.config import (
    CONSOLE,
    KEY_DISK,
    SOCKETS,
    VSOCK,
    vm_config,
    write_key_disk,
)
from traforetto.worker.drivers.vm.cloud_hypervisor.sockets import VsockSilent, dial_vsock, open_console
from traforetto.worker.drivers.vm.shared.booting import watch_boot
from traforetto.worker.drivers.vm.shared.machine import Vm
from traforetto.worker.errors import DriverError

_SSH_PORT = 22
_EXIT_SECONDS = 3


class CloudHypervisorMachine(Vm):
    hypervisor = "Cloud Hypervisor"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.api = CloudHypervisorApi(folder / "api")
        self._held_still = folder / "held-still"

    @property
    def is_held_still(self) -> bool:
        return self._held_still.exists()

    def launching(self, program: str) -> AbstractAsyncContextManager[None]:
        return self._spawning(self.api.path, lambda fd: [program, "--api-socket", f"fd={fd}"])

    async def boot(self, program: str, spec: GuestSpec) -> None:
        write_key_disk(self.folder)
        (self.folder / SOCKETS).mkdir(0o700)
        async with self.launching(program):
            await self.api.put("vm.create", vm_config(spec, self.image))
            async with open_console(self.folder / CONSOLE) as look:
                await self.api.put("vm.boot")
                # Cloud Hypervisor would restart a guest that reboots or panics, with the worker none the
                # wiser. It exits if it cannot open a disk again, so the guest ends, as under QEMU.
                (self.folder / KEY_DISK).unlink()
                try:
                    (await watch_boot(self, look)).abort()
                except VsockSilent as error:
                    advice = "an image from before this driver has no vsock, and has to be built again"
                    raise DriverError(f"{error}; {advice}") from None

    async def pause(self) -> None:
        if not await self.api.is_paused():
            await self.flush_disk()
            await self.api.put("vm.pause")
        self._held_still.unlink(missing_ok=True)

    async def hold_still(self) -> None:
        """Pause a running guest at once, with the mark that tells this pause from a hibernation."""
        if self.is_held_still or not self.live or await self.api.is_paused():
            return
        self._held_still.touch()
        try:
            await self.api.put("vm.pause")
        except DriverError:
            self._held_still.unlink(missing_ok=True)
            raise

    async def resume(self) -> None:
        if await self.api.is_paused():
            await self.api.put("vm.resume")
        self._held_still.unlink(missing_ok=True)

    @asynccontextmanager
    async def holding_still(self) -> AsyncIterator[None]:
        if not self.live or await self.api.is_paused():
            yield
            return
        try:
            await self.hold_still()
            yield
        finally:
            await self.resume()
            await self.set_clock()

    async def end(self, guest_seconds: float) -> None:
        """Ask the guest to shut down, then Cloud Hypervisor, which writes out its tables, and then kill it."""
        if self.live:
            with suppress(DriverError, TimeoutError):
                async with asyncio.timeout(guest_seconds):
                    await self.resume()
                    await self.api.put("vm.power-button")
                    await self._pid_file.wait_gone(guest_seconds)
        if self.live:
            with suppress(DriverError, TimeoutError):
                async with asyncio.timeout(_EXIT_SECONDS):
                    await self.api.put("vmm.shutdown")
                    await self._pid_file.wait_gone(_EXIT_SECONDS)
        await self.kill()

    async def kill(self) -> None:
        await super().kill()
        shutil.rmtree(self.folder / SOCKETS, ignore_errors=True)  # it binds no path that exists
        for path in (self.api.path, self.folder / KEY_DISK, self._held_still):
            path.unlink(missing_ok=True)

    async def _dial(self) -> socket.socket:
        return await dial_vsock(self.folder / VSOCK, _SSH_PORT)
