"""One guest's folder, and the QEMU process that runs in it."""

import asyncio
import base64
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from asyncssh import SSHClientConnection

from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.vm.qemu.access import FORWARD, SshPortForward
from traforetto.worker.drivers.vm.qemu.emulator import Emulator, Hardware
from traforetto.worker.drivers.vm.qemu.migration import AWAIT_MEMORY, load_memory
from traforetto.worker.drivers.vm.qemu.monitor import Monitor, open_monitor
from traforetto.worker.drivers.vm.qemu.pause import (
    ASK_TO_PAUSE,
    PAUSED,
    RESUME_DEVICES,
    RESUME_SOCKET,
    resume,
)
from traforetto.worker.drivers.vm.shared.booting import CONSOLE_BYTES, BootProgress, watch_boot
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK, DISK_NODE
from traforetto.worker.drivers.vm.shared.full_disk import paused_for_disk
from traforetto.worker.drivers.vm.shared.keys import GIVEN_TO_GUEST
from traforetto.worker.drivers.vm.shared.machine import Vm
from traforetto.worker.host.unix_sockets import connect_to

CONSOLE = "console"
_WATCHED = "-no-shutdown"  # a guest that dies only stops, so that its console can still be read
_TERM_SECONDS = 5
_NO_ROOM = "io-error"  # the status of a guest whose write found the host's disk full
_RETRY_SECONDS = 0.5  # within which such a write fails again


class QemuMachine(Vm):
    """Each way of booting gives the login that showed the guest to be up."""

    hypervisor = "QEMU"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._access = SshPortForward(folder)
        self._hardware = folder / "hardware.json"

    @property
    def hardware(self) -> Hardware:
        return Hardware.model_validate_json(self._hardware.read_bytes())

    def choose(self, hardware: Hardware) -> None:
        self._hardware.write_text(hardware.model_dump_json())

    def monitor(self) -> AbstractAsyncContextManager[Monitor]:
        return open_monitor(self.folder / "qmp")

    async def boot(self, emulator: Emulator, spec: GuestSpec) -> SSHClientConnection:
        async with self.launching(emulator, spec, _WATCHED) as monitor:
            return await self._watch(monitor, partial(_progress, monitor))

    async def boot_with_pause(
        self, emulator: Emulator, spec: GuestSpec, at_pause: Callable[[Monitor], Awaitable[None]]
    ) -> SSHClientConnection:
        """`at_pause` is called once, before the guest has keys, if its image can wait there."""
        tail: bytes | None = b""

        async def look() -> BootProgress:
            nonlocal tail
            progress = await _progress(monitor)
            if tail is not None and not progress.stopped:
                tail = tail[-len(PAUSED) :] + progress.printed
                if PAUSED in tail:
                    tail = None
                    await at_pause(monitor)
                    await monitor.ask("cont")
                    await resume(sock)
            return progress

        async with self.launching(emulator, spec, _WATCHED) as monitor:
            with await connect_to(self.folder / RESUME_SOCKET) as sock:
                return await self._watch(monitor, look)

    async def restore(self, emulator: Emulator, spec: GuestSpec, memory: BinaryIO) -> SSHClientConnection:
        """Go on from the memory that another guest had at its pause."""
        async with self.launching(emulator, spec, _WATCHED, *AWAIT_MEMORY) as monitor:
            with await connect_to(self.folder / RESUME_SOCKET) as sock:
                await load_memory(monitor, memory)
                await monitor.ask("cont")
                await resume(sock)
                return await self._watch(monitor, partial(_progress, monitor))

    @asynccontextmanager
    async def launching(self, emulator: Emulator, spec: GuestSpec, *extra: str) -> AsyncIterator[Monitor]:
        """Start QEMU. If the block fails, QEMU is ended and the error has its words."""

        def command(monitor_fd: int) -> list[str]:
            return [
                *(emulator.program, *emulator.confinement, "-name", spec.guest_id, *self.arguments(spec)),
                *("-chardev", f"socket,id=qmp,fd={monitor_fd},server=on,wait=off"),
                *("-mon", "qmp,mode=control", *extra),
            ]

        self._access.forget_port()
        async with self._spawning(self.folder / "qmp", command), self.monitor() as monitor:
            await self._access.note_port(monitor)
            yield monitor

    def arguments(self, spec: GuestSpec) -> list[str]:
        """Paths are relative to the folder, since QEMU would read a comma in one as another option."""
        image, hardware = self.image, self.hardware
        command_line = f"{image.command_line} {hardware.kernel_options()}"
        command_line += f" {ASK_TO_PAUSE}" if hardware.pauses else ""
        return [
            *hardware.arguments(),
            *("-smp", str(spec.cpu), "-m", str(spec.memory_mib)),
            *("-kernel", f"{BASE}/{image.kernel}", "-append", command_line),
            *(("-initrd", f"{BASE}/{image.initrd}") if image.initrd else ()),
            *(
                "-blockdev",
                f"qcow2,node-name={DISK_NODE},discard=unmap,file.driver=file,file.filename={DISK}",
            ),
            # With an error for a full host disk, the guest would drop writes that it had accepted.
            *("-device", f"virtio-blk-pci,drive={DISK_NODE},werror=enospc"),
            *("-netdev", f"user,id=net,restrict=on,ipv6=off,hostfwd={FORWARD}"),
            *("-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci"),
            *(RESUME_DEVICES if hardware.pauses else ()),
            *(word for name in GIVEN_TO_GUEST for word in ("-fw_cfg", f"opt/traforetto/{name},file={name}")),
            *("-chardev", f"ringbuf,id={CONSOLE},size={CONSOLE_BYTES}", "-serial", f"chardev:{CONSOLE}"),
        ]

    async def retry_writes(self) -> bool:
        """Resume a guest that a full disk has paused, and say whether it was. Raises if it pauses again."""
        if not self.live:
            return False
        async with self.monitor() as monitor:
            if (await monitor.ask("query-status"))["status"] != _NO_ROOM:
                return False
            await monitor.ask("cont")
            await asyncio.sleep(_RETRY_SECONDS)
            if (await monitor.ask("query-status"))["status"] == _NO_ROOM:
                raise paused_for_disk()
        return True

    async def end(self) -> None:
        """QEMU gets a moment to write out what it holds of the disk."""
        self._pid_file.signal(signal.SIGTERM)
        self._pid_file.signal(signal.SIGCONT)
        await self._pid_file.wait_gone(_TERM_SECONDS)
        await self.kill()

    async def _dial(self) -> socket.socket:
        return await self._access.dial()

    async def _watch(
        self, monitor: Monitor, look: Callable[[], Awaitable[BootProgress]]
    ) -> SSHClientConnection:
        login = await watch_boot(self, look)
        await monitor.ask("set-action", {"shutdown": "poweroff"})
        return login


async def _progress(monitor: Monitor) -> BootProgress:
    status = await monitor.ask("query-status")
    request = {"device": CONSOLE, "size": CONSOLE_BYTES, "format": "base64"}
    printed = base64.b64decode(await monitor.ask("ringbuf-read", request))
    return BootProgress(printed, None if status["running"] else status["status"])
