"""One QEMU guest: its command line, its hibernation, and its boot: plain, pausing for a snapshot, or from one."""

import asyncio
import base64
import os
import signal
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import structlog
from asyncssh import SSHClientConnection

from traforetto.worker.drivers.base import GuestSpec, Hibernation
from traforetto.worker.drivers.vm.qemu.emulator import Emulator, Hardware
from traforetto.worker.drivers.vm.qemu.live_copy import DISK_NODE, end_copy
from traforetto.worker.drivers.vm.qemu.monitor import AWAIT_MEMORY, Monitor
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK
from traforetto.worker.drivers.vm.shared.full_disk import PAUSED_FOR_DISK
from traforetto.worker.drivers.vm.shared.machine import CONSOLE_BYTES, GIVEN_TO_GUEST, BootProgress, Vm
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.host.durable import put_in_place, remove_for_good, sync_folder
from traforetto.worker.host.unix_sockets import connect_to

log = structlog.get_logger()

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
        # The memory's file exists only while it matches the disk. So then it is the truth, and a process is not.
        self._memory = folder / "memory"
        self._memory_draft = folder / "memory.part"

    @property
    def has_saved_memory(self) -> bool:
        return self._memory.exists()

    @property
    def hardware(self) -> Hardware:
        return Hardware.model_validate_json(self._hardware.read_bytes())

    def choose(self, hardware: Hardware) -> None:
        self._hardware.write_text(hardware.model_dump_json())

    @asynccontextmanager
    async def monitor(self) -> AsyncIterator[Monitor]:
        """Connect to the guest's monitor. QEMU serves one connection at a time."""
        with await connect_to(self.folder / "qmp") as sock:
            monitor = Monitor(sock)
            await monitor.execute("qmp_capabilities")
            yield monitor

    async def boot(self, emulator: Emulator, spec: GuestSpec) -> SSHClientConnection:
        async with self._launching(emulator, spec, _NO_SHUTDOWN) as monitor:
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

        async with self._launching(emulator, spec, _NO_SHUTDOWN) as monitor:
            with await connect_to(self.folder / _RESUME_SOCKET) as sock:
                return await self._watch(monitor, look)

    async def restore(self, emulator: Emulator, spec: GuestSpec, memory: BinaryIO) -> SSHClientConnection:
        """Go on from the memory that another guest had at its pause."""
        async with self._launching(emulator, spec, _NO_SHUTDOWN, *AWAIT_MEMORY) as monitor:
            with await connect_to(self.folder / _RESUME_SOCKET) as sock:
                await monitor.load_memory(memory)
                await monitor.execute("cont")
                await _resume(sock)
                return await self._watch(monitor, partial(_progress, monitor))

    @asynccontextmanager
    async def _launching(self, emulator: Emulator, spec: GuestSpec, *extra: str) -> AsyncIterator[Monitor]:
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
                raise DiskShortageError(PAUSED_FOR_DISK)
        return True

    async def end(self) -> None:
        """End QEMU, which gets a moment to write out what it holds of the disk."""
        self._pid_file.signal(signal.SIGTERM)
        self._pid_file.signal(signal.SIGCONT)
        await self._pid_file.wait_gone(_TERM_SECONDS)
        await self.kill()

    async def discard_memory(self) -> None:
        """Delete the saved memory for good. Back after a power cut, it would be older than the disk, and corrupt it."""
        await remove_for_good(self._memory)
        self._memory_draft.unlink(missing_ok=True)

    async def hibernate(self) -> Hibernation:
        """Write the memory to a file, and end the process."""
        if self.live and not self.has_saved_memory:
            async with self.monitor() as monitor:
                # An earlier worker may have been killed in the middle of a save, a wake or a fork.
                await monitor.cancel_writing()
                await monitor.execute("cont")
                await end_copy(monitor)
                await self.flush_disk()
                await monitor.execute("stop")
                if failure := await self._write_memory(monitor):
                    # Most likely the host's disk is full. The guest stays paused, and loses nothing.
                    log.warning("memory_not_saved", guest_id=self.folder.name, reason=failure)
                    await self.discard_memory()
                    return Hibernation(keeps_processes=True, holds_memory=True)
        await self.kill()
        self._memory_draft.unlink(missing_ok=True)
        return Hibernation(keeps_processes=self.has_saved_memory, holds_memory=False)

    async def wake(self, emulator: Emulator, spec: GuestSpec) -> None:
        if self.has_saved_memory:
            await self.kill()
            async with self._launching(emulator, spec, *AWAIT_MEMORY) as monitor:
                with self._memory.open("rb") as file:
                    await monitor.load_memory(file)
            await self.discard_memory()
        if not self.live:
            raise DriverError("its saved memory is gone; restart it to boot from its disk")
        async with self.monitor() as monitor:
            await monitor.execute("cont")
        await self.set_clock()

    async def _write_memory(self, monitor: Monitor) -> str | None:
        """Write the memory's file, and return the reason if that fails."""
        try:
            self._memory_draft.touch(0o600)
            with self._memory_draft.open("wb") as draft:
                if failure := await monitor.write_memory(draft):
                    return failure
            await sync_folder(self.folder)  # a wake needs this boot's keys and hardware too
            await put_in_place(self._memory_draft, self._memory)
        except OSError as error:
            return str(error)
        return None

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
        login = await self._watch_boot(look)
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
