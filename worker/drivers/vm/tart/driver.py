"""The `tart` driver: macOS and Linux VMs from OCI images, which the tart tool runs on a Mac."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import structlog
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import GuestSpec, Hibernation, Probe
from traforetto.worker.drivers.vm.cli.driver import VmCliDriver
from traforetto.worker.drivers.vm.cli.machine import CliMachine
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError, tool_environment
from traforetto.worker.drivers.vm.settings import VmCliSettings
from traforetto.worker.drivers.vm.tart import softnet
from traforetto.worker.errors import DriverError

log = structlog.get_logger()
T = TypeVar("T")

_SUSPEND_SECONDS = 180
_NO_HOST_DEVICES = ("--no-audio", "--no-clipboard")  # a guest would get the host's microphone and clipboard


class _ListedVm(BaseModel):
    name: str = Field(alias="Name")


class _VmInfo(BaseModel):
    os: str = Field(alias="OS")
    state: str = Field(alias="State")

    @property
    def suspendable(self) -> bool:
        return self.os == "darwin"


_LISTING, _DESCRIPTION = TypeAdapter(list[_ListedVm]), TypeAdapter(_VmInfo)


class TartDriver(VmCliDriver):
    capabilities = Capabilities(own_kernel=True, can_hibernate=True)
    hypervisor = "Virtualization.framework"
    set_flags = ("--random-mac",)  # a clone may keep its image's, and with it a sibling's address

    def __init__(self, settings: VmCliSettings, folder: Path, instance_id: str) -> None:
        tool = Tool("tart", settings.tart_path, settings.vm_command_timeout_seconds)
        super().__init__(tool, settings.tart_run_flags, settings, folder, instance_id)

    async def isolation_obstacle(self) -> Probe | None:
        return await softnet.softnet_obstacle(self.tool) if self.filters_network else None

    def obstacle(self, program: str | None) -> Probe | None:
        if program is not None:
            return None
        if sys.platform == "darwin":
            return Probe(False, "tart is not on PATH", "brew install openai/tools/tart")
        return Probe(False, "tart runs only on macOS", "use vetu or qemu on this host")

    def warnings(self) -> Sequence[str]:
        leases = (
            "macOS leases each guest's address for a day, so about 253 guests a day use them all up; shorten it: "
            "sudo defaults write /Library/Preferences/SystemConfiguration/com.apple.InternetSharing.default.plist "
            "bootpd -dict DHCPLeaseTimeSecs -int 600"
        )
        return (
            *([] if self.filters_network else [leases]),  # Softnet sees to them itself
            "from macOS 15 on, guests need an unlocked login keychain, and the worker needs the Local Network "
            "permission to reach them; `traforetto doctor --boot` shows whether it has both",
        )

    async def local_names(self) -> set[str]:
        return {
            vm.name for vm in await self._run_json(_LISTING, "list", "--source", "local", "--format", "json")
        }

    async def launch(self, machine: CliMachine) -> None:
        info, flags = await self._describe(machine), ["--no-graphics"]
        if info.suspendable:
            flags.append("--suspendable")
        # Saved memory loads only into a VM with the devices that it had.
        without_devices = machine.folder / "no-host-devices"
        if info.state != "suspended":
            without_devices.touch()
        if without_devices.exists():
            flags += _NO_HOST_DEVICES
        folders = [tool_environment().get("PATH", os.defpath)]
        if self.filters_network:
            allowed = self.settings.vm_allowed_networks
            flags += softnet.softnet_flags(self.closed_networks(), allowed, self.run_flags)
            if program := self.tool.find_helper(softnet.NAME):
                folders.insert(0, os.path.dirname(program))
        else:
            flags += self.run_flags
        machine.launch(self.tool.command_line("run", *flags, machine.name), os.pathsep.join(folders))

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        """Suspend the guest. One that cannot be suspended is stopped, and keeps its disk."""
        machine = self.machine(spec.guest_id)
        if machine.running and not machine.suspending.exists():
            # Also before a suspend: a later stop throws the saved memory away.
            await self._try_as_root(spec, "sync", "flush the guest's disk")
            if (await self._describe(machine)).suspendable:
                with suppress(ToolError):
                    await self.tool.run("suspend", machine.name)
                    machine.suspending.touch()
        # `tart suspend` only asks. `tart run` saves the memory and then ends, and must not be asked twice.
        ended = await machine.run.wait_gone(_SUSPEND_SECONDS if machine.suspending.exists() else 0)
        suspended = ended and (await self._describe(machine)).state == "suspended"
        if not suspended:
            if machine.suspending.exists():
                log.warning("guest_not_suspended", guest_id=spec.guest_id, reason=machine.console_tail())
            await self.halt(machine)
        return Hibernation(keeps_processes=suspended, holds_memory=False)

    async def wake(self, spec: GuestSpec) -> None:
        await self.boot(self.machine(spec.guest_id))
        await self._try_as_root(spec, "date -u {now:%m%d%H%M%Y.%S}", "set the guest's clock")

    async def _describe(self, machine: CliMachine) -> _VmInfo:
        return await self._run_json(_DESCRIPTION, "get", "--format", "json", machine.name)

    async def _run_json(self, shape: TypeAdapter[T], *words: str) -> T:
        output = await self.tool.run(*words)
        try:
            return shape.validate_json(output)
        except ValidationError:
            raise DriverError(
                f"cannot read what `tart {words[0]}` said; upgrade tart: {output[:200]!r}"
            ) from None
