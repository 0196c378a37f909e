"""The host's QEMU: what it supports, and whether the host's hypervisor really runs a guest."""

import asyncio
import os
import re
import shutil
import sys
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import BaseModel

from traforetto.worker.drivers.vm.shared.images import VmImage, host_architecture
from traforetto.worker.drivers.vm.shared.tools import run_tool
from traforetto.worker.errors import DriverError

Accelerator = Literal["kvm", "hvf", "tcg"]
NATIVE: Accelerator = "hvf" if sys.platform == "darwin" else "kvm"

_ARM = host_architecture() == "arm64"
_PROGRAM, _BOARD = ("qemu-system-aarch64", "virt") if _ARM else ("qemu-system-x86_64", "q35")
_CONSOLE = "ttyAMA0" if _ARM else "ttyS0"
_PACKAGE = "qemu-system-arm" if _ARM else "qemu-system-x86"
INSTALL = "brew install qemu" if sys.platform == "darwin" else f"sudo apt-get install {_PACKAGE} qemu-utils"
# These lack what is slow to emulate: pointer authentication, bytewise string copies, five-level paging.
_EMULATED_CPU = "cortex-a72" if _ARM else "max,erms=off,fsrm=off,la57=off"
_NOBODY = "65534:65534"


class Hardware(BaseModel):
    """A guest's virtual hardware. It is stored, since saved memory loads only into the same, even on a newer QEMU."""

    version: Literal[1, 2] = 2  # guests of version 1 have the processor's virtualization extensions
    board: str
    accelerator: Accelerator
    pauses: bool = False  # it has the device by which a boot snapshot is resumed

    def arguments(self) -> list[str]:
        emulated = self.accelerator == "tcg"
        cpu = _EMULATED_CPU if emulated else "host"
        if self.version > 1 and not _ARM:  # on arm64 they are off unless the board is asked for them
            cpu += ",vmx=off,svm=off"
        return [
            *("-nodefaults", "-no-user-config", "-display", "none", "-no-reboot"),
            *("-machine", self.board + (",gic-version=max" if _ARM else ",smm=off,sata=off,smbus=off")),
            *("-accel", "tcg,tb-size=256" if emulated else self.accelerator),
            *("-cpu", cpu),
        ]

    def kernel_options(self) -> str:
        # On a busy host the kernel's test of its timer fails, and it would panic.
        # With random addresses, an emulator translates the C library afresh for every process.
        return "panic=-1 no_timer_check" + (" norandmaps" if self.accelerator == "tcg" else "")


@dataclass(frozen=True)
class Emulator:
    program: str
    release: str
    board: str
    confinement: tuple[str, ...]

    @staticmethod
    def missing_program() -> str | None:
        return next((name for name in (_PROGRAM, "qemu-img") if shutil.which(name) is None), None)

    @classmethod
    async def find(cls) -> Self:
        usage, boards = await run_tool(_PROGRAM, "-help"), await run_tool(_PROGRAM, "-machine", "help")
        release = re.search(r"version (\d+)[.\d]*", usage)
        if release is None or int(release[1]) < 6:
            raise DriverError(f"{_PROGRAM} is older than version 6")
        board = re.search(rf"^{_BOARD} .*alias of ([\w.-]+)", boards, re.MULTILINE)
        program = os.path.abspath(shutil.which(_PROGRAM) or _PROGRAM)
        return cls(program, release[0].split()[1], board[1] if board else _BOARD, _confinement(usage))

    @property
    def sandboxed(self) -> bool:
        return "-sandbox" in self.confinement

    async def why_not_native(self, image: VmImage, seconds: float) -> str | None:
        """Try KVM or HVF with a real boot: under some nested hypervisors the device opens, and every guest hangs."""
        if NATIVE == "kvm" and not os.access("/dev/kvm", os.R_OK | os.W_OK):
            if os.path.exists("/dev/kvm"):
                return "this user cannot open /dev/kvm; add it to the group kvm"
            return "there is no /dev/kvm"
        # With no disk the kernel runs to its end and panics, which ends QEMU.
        trial = [
            *Hardware(board=self.board, accelerator=NATIVE).arguments(),
            *self.confinement,
            *("-m", "256", "-serial", "stdio", "-kernel", str(image.folder / image.spec.kernel)),
            *("-append", f"console={_CONSOLE} quiet cryptomgr.notests panic=-1"),
        ]
        try:
            async with asyncio.timeout(seconds):
                console = await run_tool(self.program, *trial)
        except TimeoutError:
            return f"a trial guest did not boot in {seconds} s"
        except DriverError as error:
            return str(error)
        return None if "Kernel panic" in console else "a trial guest's kernel printed nothing"


def _confinement(usage: str) -> tuple[str, ...]:
    arguments: list[str] = []
    denied = ["obsolete", "spawn", "resourcecontrol"]
    if os.geteuid() == 0:
        modern = re.search(r"^-run-with .*user=", usage, re.MULTILINE)
        arguments += ["-run-with", f"user={_NOBODY}"] if modern else ["-runas", _NOBODY]
    else:
        denied.append("elevateprivileges")  # root needs those calls to stop being root
    if sys.platform == "linux" and "\n-sandbox " in usage:
        arguments += ["-sandbox", ",".join(["on", *(f"{calls}=deny" for calls in denied)])]
    return tuple(arguments)
