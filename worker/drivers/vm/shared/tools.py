"""What the VM drivers need of the host: its programs, such as qemu-img, and KVM."""

import os
import shutil
from pathlib import Path

from traforetto.common.subprocesses import run_subprocess
from traforetto.worker.drivers.base import Probe
from traforetto.worker.errors import DriverError


async def run_tool(program: str, *arguments: str | Path, cwd: Path | None = None) -> str:
    """Run a program with an empty environment, and return its output. The caller sets the deadline."""
    if (path := shutil.which(program)) is None:
        raise DriverError(f"{program} is not installed")
    done = await run_subprocess([path, *arguments], env={}, cwd=cwd, truncate=True)
    if done.returncode != 0:
        message = done.stderr[-500:].decode(errors="replace").strip()
        raise DriverError(message or f"{os.path.basename(program)} exited with {done.returncode}")
    return done.stdout.decode(errors="replace")


def kvm_obstacle(device: Path) -> Probe | None:
    if not device.exists():
        fix = "turn virtualization on in the firmware, then: sudo modprobe kvm_intel || sudo modprobe kvm_amd"
        return Probe(False, f"there is no {device}", fix)
    if not os.access(device, os.R_OK | os.W_OK):
        return Probe(
            False, f"this user cannot open {device}", 'sudo gpasswd -a "$USER" kvm, then log in again'
        )
    return None
