"""The `vetu` driver: Cloud Hypervisor virtual machines on Linux."""

import os
import shutil
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from shlex import quote

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.vm_cli.driver import VmCliDriver
from traforetto.worker.drivers.vm_cli.machine import Machine
from traforetto.worker.drivers.vm_cli.vetu_tool import HYPERVISOR, VetuTool

_CAPABILITIES = {"cap_net_bind_service": 10, "cap_net_admin": 12, "cap_net_raw": 13}


class VetuDriver(VmCliDriver):
    hypervisor = "Cloud Hypervisor"
    tool: VetuTool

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
        return kvm_obstacle(Path("/dev/kvm")) or (capability_obstacle(program) if os.geteuid() else None)

    def warnings(self) -> Sequence[str]:
        if shutil.which(HYPERVISOR):
            return ()
        return (
            f"{HYPERVISOR} is not on PATH, so vetu downloads the newest, and from v52 on that deprecates "
            "the disk detection which vetu relies on; put v51 on PATH",
        )

    async def launch(self, machine: Machine) -> None:
        line = self.tool.command_line("run", *await self.run_flags(machine), machine.name)
        await self.tool.launch(machine, lambda: machine.launch(line))

    async def local_names(self) -> set[str]:
        return set((await self.tool.run("list", "--source", "local", "--quiet")).split())

    async def run_flags(self, machine: Machine) -> Sequence[str]:
        return self.settings.vetu_run_flags


def kvm_obstacle(device: Path) -> Probe | None:
    if not device.exists():
        fix = "turn virtualization on in the firmware, then: sudo modprobe kvm_intel || sudo modprobe kvm_amd"
        return Probe(False, f"there is no {device}", fix)
    if not os.access(device, os.R_OK | os.W_OK):
        return Probe(
            False, f"this user cannot open {device}", 'sudo gpasswd -a "$USER" kvm, then log in again'
        )
    return None


def capability_obstacle(program: str) -> Probe | None:
    """They may come from the program's file, or from the worker's ambient set, as under systemd."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    held = int(status.get("CapAmb", "0"), 16)
    with suppress(OSError):
        held |= struct.unpack_from("<I", os.getxattr(program, "security.capability"), 4)[0]
    if lacking := [name for name, bit in _CAPABILITIES.items() if not held >> bit & 1]:
        fix = f"sudo setcap {','.join(_CAPABILITIES)}+eip {quote(os.path.realpath(program))}"
        return Probe(False, f"vetu lacks {', '.join(lacking)}", fix)
    return None
