"""The `cloud-hypervisor` driver: starts, pauses and forks VMs that each have a Cloud Hypervisor process."""

import asyncio
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from asyncssh import SSHClientConnection

from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import GuestSpec, Hibernation, Probe
from traforetto.worker.drivers.vm.cloud_hypervisor.config import has_landlock
from traforetto.worker.drivers.vm.cloud_hypervisor.machine import CloudHypervisorMachine
from traforetto.worker.drivers.vm.settings import CloudHypervisorSettings
from traforetto.worker.drivers.vm.shared.disks import DISK, copy_resting_disk
from traforetto.worker.drivers.vm.shared.driver import VmDriver
from traforetto.worker.drivers.vm.shared.full_disk import PAUSED_FOR_DISK, FullDiskWatch
from traforetto.worker.drivers.vm.shared.tools import kvm_obstacle, run_tool
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.host.trees import remove_tree

_MIN_VERSION = 53  # the first that looks for a backing file beside the file that names it
_MAX_CHAIN = 10  # of backing files that it opens; the image's own disk is one
_INSTALL = (
    f"get v{_MIN_VERSION} or later from https://github.com/cloud-hypervisor/cloud-hypervisor/releases, "
    "and put it on PATH or set cloud_hypervisor_path"
)
_PROBE_SECONDS = 30
_STOP_SECONDS = 15
_DELETE_SECONDS = 5


class CloudHypervisorDriver(VmDriver[CloudHypervisorMachine]):
    capabilities = replace(VmDriver.capabilities, pauses_to_copy=True, max_layers=_MAX_CHAIN - 1)

    def __init__(self, settings: CloudHypervisorSettings, folder: Path) -> None:
        super().__init__(settings, folder, CloudHypervisorMachine)
        self._path = settings.cloud_hypervisor_path
        self._tasks = Tasks()
        self._disk = FullDiskWatch(self._guests, self._set_paused)

    async def probe(self) -> Probe:
        if self._path is None and sys.platform != "linux":
            return Probe(False, "Cloud Hypervisor runs only on Linux", "use tart or qemu on this host")
        fix: str | None = _INSTALL
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                release = await self._release()
                fix = "sudo apt-get install qemu-utils"
                await run_tool("qemu-img", "--version")
                if obstacle := self._image_obstacle():
                    return obstacle
                default = self._default_image()
                fix = no_kvm.fix if (no_kvm := kvm_obstacle(Path("/dev/kvm"))) else None
                await self._try_process()
        except TimeoutError:
            return Probe(False, f"Cloud Hypervisor did not answer in {_PROBE_SECONDS} s", _INSTALL)
        except (DriverError, OSError) as error:
            return Probe(False, str(error), fix)
        warnings = []
        if not has_landlock():
            warnings.append(
                "this kernel has no Landlock 3 (Linux 6.2), so Cloud Hypervisor can open all the worker's files"
            )
        if os.geteuid() == 0:
            warnings.append(
                "Cloud Hypervisor runs as root, as the worker does; the group kvm is all it needs"
            )
        image = default.folder.name if default else None
        return Probe(True, f"Cloud Hypervisor {release}", None, tuple(warnings), image)

    async def start(self, spec: GuestSpec) -> None:
        machine = self._machine(spec.guest_id)
        await self.stop(spec)
        had_disk = (machine.folder / DISK).exists()
        try:
            await self._prepare(spec)
            await machine.boot(self._program(), spec)
        except BaseException:
            await machine.kill()
            if not had_disk:
                await remove_tree(machine.folder)
            raise

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        machine = self._machine(spec.guest_id)
        self._disk.start()
        if await self._resume_if_held(machine):
            await machine.set_clock()
        return await machine.connect()

    async def resume_if_space(self, spec: GuestSpec) -> None:
        machine = self._machine(spec.guest_id)
        if await self._resume_if_held(machine):
            await machine.set_clock()
            await machine.flush_disk()

    async def close(self) -> None:
        await self._disk.close()
        await self._tasks.close()

    async def stop(self, spec: GuestSpec) -> None:
        await self._machine(spec.guest_id).end(_STOP_SECONDS)

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        machine = self._machine(spec.guest_id)
        if not machine.live:
            return Hibernation(keeps_processes=False, holds_memory=False)
        await self._resume_if_held(machine)
        await machine.pause()
        return Hibernation(keeps_processes=True, holds_memory=True)

    async def wake(self, spec: GuestSpec) -> None:
        machine = self._machine(spec.guest_id)
        if not machine.live:
            raise DriverError("its Cloud Hypervisor process is gone; restart it to boot from its disk")
        await machine.resume()
        await machine.set_clock()

    async def destroy(self, guest_id: str) -> None:
        machine = self._machine(guest_id)
        await machine.end(_DELETE_SECONDS)
        await remove_tree(machine.folder)

    async def _copy_disk(self, source: CloudHypervisorMachine, target: Path) -> None:
        await self._resume_if_held(source)
        self._being_copied.add(source.folder)
        try:
            async with source.holding_still():
                await copy_resting_disk(source.folder, target)
        finally:
            self._being_copied.discard(source.folder)

    async def _resume_if_held(self, machine: CloudHypervisorMachine) -> bool:
        """Resume a guest that was paused for a full disk, or by a worker that was killed during a copy."""
        held = machine.held_still.exists() and machine.folder not in self._being_copied and machine.live
        if held:
            if self._disk.full:
                raise DiskShortageError(PAUSED_FOR_DISK)
            await machine.resume()
        return held

    async def _set_paused(self, paused: bool) -> None:
        async def adjust(machine: CloudHypervisorMachine) -> None:
            with suppress(DriverError, OSError):  # the guest may be starting or ending
                if paused:
                    await machine.hold_still()
                elif await self._resume_if_held(machine):
                    self._tasks.spawn(machine.set_clock())

        await asyncio.gather(*(adjust(CloudHypervisorMachine(folder)) for folder in self._guests.glob("*")))

    def _program(self) -> str:
        if (found := shutil.which(self._path or "cloud-hypervisor")) is None:
            raise DriverError(
                f"there is no program at {self._path}" if self._path else "cloud-hypervisor is not on PATH"
            )
        return os.path.abspath(found)

    async def _release(self) -> str:
        output = await run_tool(self._program(), "--version")
        if (release := re.match(r"cloud-hypervisor (v?(\d+)\.\S+)", output)) is None:
            raise DriverError(f"{self._program()} does not give Cloud Hypervisor's version: {output[:80]!r}")
        if int(release[2]) < _MIN_VERSION:
            raise DriverError(f"Cloud Hypervisor {release[1]} is older than v{_MIN_VERSION}")
        return release[1]

    async def _try_process(self) -> None:
        """Start Cloud Hypervisor with no VM, which shows that KVM works: it opens that before it responds."""
        with tempfile.TemporaryDirectory(prefix="traforetto-") as scratch:
            machine = CloudHypervisorMachine(Path(scratch))
            async with machine.launching(self._program()):
                await machine.api.ping()
                await machine.kill()
