"""The `vetu` driver: Linux VMs from OCI images, which the vetu tool runs on Cloud Hypervisor."""

import os
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from shlex import quote

from asyncssh import SSHClientConnection

from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import GuestSpec, Probe
from traforetto.worker.drivers.vm.cli.driver import VmCliDriver
from traforetto.worker.drivers.vm.cli.login import NewSocket
from traforetto.worker.drivers.vm.cli.machine import CliMachine
from traforetto.worker.drivers.vm.cli.tool import ToolError, home_of
from traforetto.worker.drivers.vm.settings import VmCliSettings
from traforetto.worker.drivers.vm.shared.full_disk import PAUSED_FOR_DISK, FullDiskWatch
from traforetto.worker.drivers.vm.shared.tools import kvm_obstacle
from traforetto.worker.drivers.vm.vetu.namespace import INSTALL, Namespaces
from traforetto.worker.drivers.vm.vetu.tool import VetuTool
from traforetto.worker.errors import DiskShortageError

_CAPABILITIES = {"cap_net_bind_service": 10, "cap_net_admin": 12, "cap_net_raw": 13}
_ALLOW_NAMESPACES = (
    "run the worker as root, or let its user make user namespaces and open /dev/net/tun; "
    "vm_allowed_networks = 0.0.0.0/0 does without, and opens private networks to guests"
)


class VetuDriver(VmCliDriver):
    capabilities = Capabilities(own_kernel=True, pauses_when_full=True)
    hypervisor = "Cloud Hypervisor"
    tool: VetuTool

    def __init__(self, settings: VmCliSettings, folder: Path, instance_id: str) -> None:
        tool = VetuTool(settings.vetu_path, settings.vm_command_timeout_seconds)
        super().__init__(tool, settings.vetu_run_flags, settings, folder, instance_id)
        self.namespaces = Namespaces(tool)
        self._disk = FullDiskWatch(home_of(tool.name), self._set_paused)
        # Only these are paused, since one that is still booting may hold the lock of all vetu commands.
        self._booted: set[CliMachine] = set()

    def obstacle(self, program: str | None) -> Probe | None:
        if program is None and sys.platform != "linux":
            return Probe(False, "vetu runs only on Linux", "use tart or qemu on this host")
        if program is None:
            return Probe(
                False, "vetu is not on PATH", "install it from https://github.com/cirruslabs/vetu/releases"
            )
        with open(program, "rb") as file:
            if file.read(2) == b"#!":
                return None  # a wrapper may run vetu with other rights than the worker's
        obstacle = kvm_obstacle(Path("/dev/kvm"))
        if obstacle is None and os.geteuid() != 0 and not self.filters_network:
            return capability_obstacle(program)
        return obstacle

    async def isolation_obstacle(self) -> Probe | None:
        obstacle = await self.tool.hypervisor_obstacle()
        if obstacle or not self.filters_network:
            return obstacle
        if program := self.namespaces.missing_program():
            return Probe(
                False, f"{program}, which closes private networks to guests, is not installed", INSTALL
            )
        prefix = self.namespaces.create_prefix(self.closed_networks(), Path(os.devnull))
        try:
            await self.tool.run("list", prefix=prefix)
        except ToolError as error:
            return Probe(False, f"vetu cannot run in a network namespace: {error}", _ALLOW_NAMESPACES)
        return None

    async def launch(self, machine: CliMachine) -> None:
        line = self.tool.command_line("run", *self.run_flags, machine.name)
        machine.namespace_pid.unlink(missing_ok=True)
        if self.filters_network:
            machine.namespace_pid.touch()
            line = [*self.namespaces.create_prefix(self.closed_networks(), machine.namespace_pid), *line]
        search_path = self.tool.search_path_for(machine.folder / "bin")
        await self.tool.launch(lambda: machine.launch(line, search_path))

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        self._disk.start()
        self._booted.add(machine := self.machine(spec.guest_id))
        self._resume_if_paused(machine)
        return await super().connect(spec)

    async def resume_if_space(self, spec: GuestSpec) -> None:
        if self._resume_if_paused(self.machine(spec.guest_id)):
            await self._try_as_root(spec, "sync", "flush the guest's disk")

    async def halt(self, machine: CliMachine) -> None:
        self._booted.discard(machine)
        machine.set_paused(False)
        await super().halt(machine)

    async def close(self) -> None:
        await self._disk.close()
        await super().close()

    def _resume_if_paused(self, machine: CliMachine) -> bool:
        if not machine.paused:
            return False
        if self._disk.full:
            raise DiskShortageError(PAUSED_FOR_DISK)
        machine.set_paused(False)
        return True

    async def _set_paused(self, paused: bool) -> None:
        for machine in self._booted:
            machine.set_paused(paused)

    def network_prefix(self, machine: CliMachine) -> Sequence[str]:
        return self.namespaces.enter_prefix(machine)

    def sockets_for(self, machine: CliMachine) -> NewSocket:
        return partial(self.namespaces.new_socket, machine)

    async def local_names(self) -> set[str]:
        return set((await self.tool.run("list", "--source", "local", "--quiet")).split())


def capability_obstacle(program: str) -> Probe | None:
    """Whether vetu lacks Linux capabilities. They come from its file, or the worker's ambient set, as under systemd."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    held = int(status.get("CapAmb", "0"), 16)
    with suppress(OSError):
        held |= struct.unpack_from("<I", os.getxattr(program, "security.capability"), 4)[0]
    if lacking := [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]:
        fix = f"sudo setcap {','.join(_CAPABILITIES)}+eip {quote(os.path.realpath(program))}"
        return Probe(False, f"vetu lacks {', '.join(lacking)}", fix)
    return None
