"""One QEMU guest: its command line, and the three ways to boot it (plain, pausing for a snapshot, or from one)."""

import asyncio
import base64
import os
import signal
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from asyncssh import SSHClientConnection

from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.vm.qemu.emulator import Emulator, Hardware
from traforetto.worker.drivers.vm.qemu.live_copy import DISK_NODE
from traforetto.worker.drivers.vm.qemu.monitor import AWAIT_MEMORY, Monitor, open_monitor
from traforetto.worker.drivers.vm.shared.booting import CONSOLE_BYTES, BootProgress, watch_boot
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK
from traforetto.worker.drivers.vm.shared.full_disk import paused_for_disk
from traforetto.worker.drivers.vm.shared.machine import GIVEN_TO_GUEST, Vm
from traforetto.worker.errors import DriverError
from traforetto.worker.host.unix_sockets import connect_to

CONSOLE = "console"
_NO_SHUTDOWN = "-no-shutdown"  # a guest that dies only stops, so that its console can still be read
_TERM_SECONDS = 5
_DISK_FULL = "io-error"  # the status of a guest whose write found the host's disk full
_RETRY_SECONDS = 0.5  # within which such a write fails again
_FORWARD = "tcp:127.0.0.1:0-:22"

# For a boot snapshot, the guest waits in `recipe/pause.py`, and this is the worker's end.
_ASK_TO_PAUSE = "traforetto.pause=1"  # for the kernel's command line; an image may ignore it
_PAUSED = b"traforetto: paused"
_RESUME_SOCKET = "resume"
_RESUME_DEVICES = (
    *("-chardev", f"socket,id=resume,path={_RESUME_SOCKET},server=on,wait=off"),
    *("-device", "virtio-serial-pci,max_ports=1", "-device", "virtconsole,chardev=resume"),
)
_SEED_BYTES = 32


class QemuMachine(Vm):
    """A QEMU guest. Each way of booting returns the SSH connection that showed the guest to be up."""

    hypervisor = "QEMU"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._port = folder / "port"  # of the host's loopback, forwarded to the guest's SSH server
        self._hardware = folder / "hardware.json"

    @property
    def hardware(self) -> Hardware:
        return Hardware.model_validate_json(self._hardware.read_bytes())

    def choose(self, hardware: Hardware) -> None:
        self._hardware.write_text(hardware.model_dump_json())

    def monitor(self) -> AbstractAsyncContextManager[Monitor]:
        return open_monitor(self.folder / "qmp")

    async def boot(self, emulator: Emulator, spec: GuestSpec) -> SSHClientConnection:
        async with self.launching(emulator, spec, _NO_SHUTDOWN) as monitor:
            return await self._watch(monitor, partial(_progress, monitor))

    async def boot_with_pause(
        self, emulator: Emulator, spec: GuestSpec, at_pause: Callable[[Monitor], Awaitable[None]]
    ) -> SSHClientConnection:
        """Boot, and call `at_pause` once, before the guest has keys, if its image can wait there."""
        tail: bytes | None = b""

        async def look() -> BootProgress:
            nonlocal tail
            progress = await _progress(monitor)
            if tail is not None and not progress.stopped:
                tail = tail[-len(_PAUSED) :] + progress.printed
                if _PAUSED in tail:
                    tail = None
                    await at_pause(monitor)
                    await monitor.execute("cont")
                    await _resume(sock)
            return progress

        async with self.launching(emulator, spec, _NO_SHUTDOWN) as monitor:
            with await connect_to(self.folder / _RESUME_SOCKET) as sock:
                return await self._watch(monitor, look)

    async def restore(self, emulator: Emulator, spec: GuestSpec, memory: BinaryIO) -> SSHClientConnection:
        """Go on from the memory that another guest had at its pause."""
        async with self.launching(emulator, spec, _NO_SHUTDOWN, *AWAIT_MEMORY) as monitor:
            with await connect_to(self.folder / _RESUME_SOCKET) as sock:
                await monitor.load_memory(memory)
                await monitor.execute("cont")
                await _resume(sock)
                return await self._watch(monitor, partial(_progress, monitor))

    @asynccontextmanager
    async def launching(self, emulator: Emulator, spec: GuestSpec, *extra: str) -> AsyncIterator[Monitor]:
        """Start QEMU. If the block fails, QEMU is ended and the error has its stderr."""

        def command(monitor_fd: int) -> list[str]:
            return [
                *(emulator.program, *emulator.confinement, "-name", spec.guest_id, *self.arguments(spec)),
                *("-chardev", f"socket,id=qmp,fd={monitor_fd},server=on,wait=off"),
                *("-mon", "qmp,mode=control", *extra),
            ]

        self._port.unlink(missing_ok=True)
        async with self._spawning(self.folder / "qmp", command), self.monitor() as monitor:
            self._port.write_text(await _forwarded_port(monitor))
            yield monitor

    def arguments(self, spec: GuestSpec) -> list[str]:
        """QEMU's arguments. Paths are relative to the folder, since a comma in one would start another option."""
        image, hardware = self.image, self.hardware
        command_line = f"{image.command_line} {hardware.kernel_options()}"
        command_line += f" {_ASK_TO_PAUSE}" if hardware.pauses else ""
        disk = f"qcow2,node-name={DISK_NODE},discard=unmap,file.driver=file,file.filename={DISK}"
        return [
            *hardware.arguments(),
            *("-smp", str(spec.cpu), "-m", str(spec.memory_mib)),
            *("-kernel", f"{BASE}/{image.kernel}", "-append", command_line),
            *(("-initrd", f"{BASE}/{image.initrd}") if image.initrd else ()),
            *("-blockdev", disk),
            # With an error for a full host disk, the guest would drop writes that it had accepted.
            *("-device", f"virtio-blk-pci,drive={DISK_NODE},werror=enospc"),
            *("-netdev", f"user,id=net,restrict=on,ipv6=off,hostfwd={_FORWARD}"),
            *("-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci"),
            *(_RESUME_DEVICES if hardware.pauses else ()),
            *(word for name in GIVEN_TO_GUEST for word in ("-fw_cfg", f"opt/traforetto/{name},file={name}")),
            *("-chardev", f"ringbuf,id={CONSOLE},size={CONSOLE_BYTES}", "-serial", f"chardev:{CONSOLE}"),
        ]

    async def retry_writes(self) -> bool:
        """Resume a guest that a full disk has paused, and say whether it was. Raises if it pauses again."""
        if not self.live:
            return False
        async with self.monitor() as monitor:
            if (await monitor.execute("query-status"))["status"] != _DISK_FULL:
                return False
            await monitor.execute("cont")
            await asyncio.sleep(_RETRY_SECONDS)
            if (await monitor.execute("query-status"))["status"] == _DISK_FULL:
                raise paused_for_disk()
        return True

    async def end(self) -> None:
        """End QEMU, which gets a moment to write out what it holds of the disk."""
        self._pid_file.signal(signal.SIGTERM)
        self._pid_file.signal(signal.SIGCONT)
        await self._pid_file.wait_gone(_TERM_SECONDS)
        await self.kill()

    async def _dial(self) -> socket.socket:
        try:
            port = int(self._port.read_text())
        except (FileNotFoundError, ValueError):
            raise DriverError("the guest is not running") from None
        sock = socket.socket()
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().sock_connect(sock, ("127.0.0.1", port))
        except BaseException:
            sock.close()
            raise
        return sock

    async def _watch(
        self, monitor: Monitor, look: Callable[[], Awaitable[BootProgress]]
    ) -> SSHClientConnection:
        login = await watch_boot(self, look)
        await monitor.execute("set-action", {"shutdown": "poweroff"})
        return login


async def _forwarded_port(monitor: Monitor) -> str:
    """Ask QEMU for the SSH port. It picks one as it binds it, so nobody can take it first."""
    table = await monitor.execute("human-monitor-command", {"command-line": "info usernet"})
    for row in map(str.split, table.splitlines()):
        if row[:1] == ["TCP[HOST_FORWARD]"]:
            return str(row[3])
    raise DriverError("QEMU forwards no port to the guest")


async def _progress(monitor: Monitor) -> BootProgress:
    status = await monitor.execute("query-status")
    request = {"device": CONSOLE, "size": CONSOLE_BYTES, "format": "base64"}
    printed = base64.b64decode(await monitor.execute("ringbuf-read", request))
    return BootProgress(printed, None if status["running"] else status["status"])


async def _resume(sock: socket.socket) -> None:
    """Give a paused guest its time and its randomness."""
    line = f"{time.time_ns()} {os.urandom(_SEED_BYTES).hex()}\n"
    await asyncio.get_running_loop().sock_sendall(sock, line.encode())
