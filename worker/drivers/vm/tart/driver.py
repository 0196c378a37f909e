"""The `tart` driver: macOS and Linux VMs from OCI images, which the tart tool runs on a Mac."""

import os
import stat
import sys
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Network
from pathlib import Path
from shlex import quote
from typing import TypeVar

import structlog
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import GuestSpec, Hibernation, Probe
from traforetto.worker.drivers.vm.cli.driver import VmCliDriver
from traforetto.worker.drivers.vm.cli.machine import CliMachine
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError, tool_environment
from traforetto.worker.drivers.vm.settings import VmCliSettings
from traforetto.worker.errors import DriverError

log = structlog.get_logger()
T = TypeVar("T")

_SUSPEND_SECONDS = 180
_NO_HOST_DEVICES = ("--no-audio", "--no-clipboard")  # a guest would get the host's microphone and clipboard

_SOFTNET = "softnet"  # the packet filter that tart puts between a guest and the host
_GET_SOFTNET = "brew install openai/tools/softnet, or upgrade it"
# Softnet leaves the host open, unless it is told. `out` spares the connections that the worker makes.
_HOST = "out @host"
_HOST_DNS = ("out proto udp @host port 53", "out proto tcp @host port 53")
_ALLOW, _BLOCK = "--net-softnet-allow", "--net-softnet-block"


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
        if not self.filters_network:
            return None
        if (program := self.tool.find_helper(_SOFTNET)) is None:
            return Probe(False, "softnet is not on PATH", _GET_SOFTNET)
        softnet = Tool(_SOFTNET, Path(program), self.tool.command_seconds)
        # With the last flag it only checks its arguments. That is how it asks sudo about itself.
        trial = (
            *("--vm-fd=0", "--vm-mac-address=02:00:00:00:00:01"),
            *(f"--allow={','.join(_HOST_DNS)}", f"--block={_HOST}", "--sudo-escalation-probing"),
        )
        try:
            await softnet.run(*trial)
        except ToolError as error:
            return Probe(False, f"this softnet is too old to close the host's ports: {error}", _GET_SOFTNET)
        status = os.stat(program)
        if os.geteuid() == 0 or (status.st_uid == 0 and status.st_mode & stat.S_ISUID):
            return None
        try:
            await softnet.run(*trial, prefix=[self.tool.find_helper("sudo") or "sudo", "-n"])
        except (ToolError, FileNotFoundError):
            real = quote(os.path.realpath(program))
            fix = f"sudo chown root {real} && sudo chmod u+s {real}"
            return Probe(False, "softnet cannot become root", fix)
        return None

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
            flags += _softnet_flags(self.closed_networks(), allowed, self.run_flags)
            if program := self.tool.find_helper(_SOFTNET):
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


def _softnet_flags(
    closed: Sequence[IPv4Network], allowed: Sequence[IPv4Network], run_flags: Sequence[str]
) -> list[str]:
    """Flags for `tart run`. It heeds only the last of each, so the rules in the operator's `run_flags` join ours."""
    rules = {
        _ALLOW: [*_HOST_DNS, *(f"out {network}" for network in allowed)],
        _BLOCK: [_HOST, *(f"out {network}" for network in closed)],
    }
    others, words = [], iter(run_flags)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in rules:
            rules[flag].append(value if equals else next(words, ""))
        elif flag != "--net-softnet":
            others.append(word)
    return [*others, "--net-softnet", *(f"{flag}={','.join(each)}" for flag, each in rules.items())]
