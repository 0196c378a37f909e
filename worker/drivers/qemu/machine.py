"""One guest's folder, and the QEMU process that runs in it."""

import os
import signal
import subprocess
import threading
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path

from asyncssh import SSHClientConnection

from traforetto.worker.drivers.base import DriverError, GuestSpec
from traforetto.worker.drivers.pid_file import PidFile
from traforetto.worker.drivers.qemu.access import FORWARD, GIVEN_TO_GUEST, Access
from traforetto.worker.drivers.qemu.disks import BASE, DISK, DISK_NODE
from traforetto.worker.drivers.qemu.emulator import Emulator, Hardware
from traforetto.worker.drivers.qemu.images import ImageSpec, read_image
from traforetto.worker.drivers.qemu.monitor import Monitor, open_monitor
from traforetto.worker.drivers.unix_sockets import listen_at

CONSOLE = "console"
CONSOLE_BYTES = 65536
# QEMU starts only once its pid is on record, so a worker that is killed leaves none that nobody knows of.
_GATE = ("/bin/sh", "-c", 'read -r _ && exec "$@" </dev/null', "sh")
_TERM_SECONDS = 5


class Machine:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.access = Access(folder)
        self._pid_file = PidFile(folder / "pid")
        self._hardware = folder / "hardware.json"

    @property
    def live(self) -> bool:
        return self._pid_file.live_pid() is not None

    @property
    def image(self) -> ImageSpec:
        return read_image(self.folder / BASE).spec

    def set_up(self, hardware: Hardware) -> None:
        """Before each boot."""
        self._hardware.write_text(hardware.model_dump_json())
        self.access.make_keys()

    def monitor(self) -> AbstractAsyncContextManager[Monitor]:
        return open_monitor(self.folder / "qmp")

    async def connect(self) -> SSHClientConnection:
        if not self.live:
            raise DriverError("its QEMU process is not running")
        return await self.access.connect(self.image.user)

    @asynccontextmanager
    async def launching(self, emulator: Emulator, spec: GuestSpec, *extra: str) -> AsyncIterator[Monitor]:
        """Start QEMU. If the block fails, QEMU is ended and the error has its words."""
        self.access.forget_port()
        with listen_at(self.folder / "qmp") as listener:
            process = subprocess.Popen(
                [*_GATE, *self._command(emulator, spec, listener.fileno()), *extra],
                cwd=self.folder,
                env={},
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,  # and not a file, which a guest could make QEMU fill
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )
        threading.Thread(target=process.wait, name="qemu-reaper", daemon=True).start()
        assert process.stdin is not None and process.stderr is not None
        with process.stdin, process.stderr:
            os.set_blocking(process.stderr.fileno(), False)
            try:
                self._pid_file.write(process.pid)
                process.stdin.write(b"\n")
                async with self.monitor() as monitor:
                    await self.access.note_port(monitor)
                    yield monitor
            except BaseException as error:
                await self._pid_file.kill()
                words = (process.stderr.read(CONSOLE_BYTES) or b"")[-600:].decode(errors="replace").strip()
                if words and isinstance(error, DriverError | ConnectionError):
                    raise DriverError(f"{error}: {words}") from None
                raise

    async def end(self) -> None:
        """QEMU gets a moment to write out what it holds of the disk."""
        self._pid_file.signal(signal.SIGTERM)
        self._pid_file.signal(signal.SIGCONT)
        await self._pid_file.wait_gone(_TERM_SECONDS)
        await self.kill()

    async def kill(self) -> None:
        await self._pid_file.kill()

    def _command(self, emulator: Emulator, spec: GuestSpec, monitor_fd: int) -> list[str]:
        """Paths are relative to the folder, since QEMU would read a comma in one as another option."""
        image, hardware = self.image, Hardware.model_validate_json(self._hardware.read_bytes())
        command_line = f"{image.command_line} {hardware.kernel_options()}"
        return [
            emulator.program,
            *hardware.arguments(),
            *emulator.confinement,
            *("-name", spec.guest_id, "-smp", str(spec.cpu), "-m", str(spec.memory_mib)),
            *("-kernel", f"{BASE}/{image.kernel}", "-append", command_line),
            *(("-initrd", f"{BASE}/{image.initrd}") if image.initrd else ()),
            *(
                "-blockdev",
                f"qcow2,node-name={DISK_NODE},discard=unmap,file.driver=file,file.filename={DISK}",
            ),
            *("-device", f"virtio-blk-pci,drive={DISK_NODE},werror=report"),
            *("-netdev", f"user,id=net,restrict=on,ipv6=off,hostfwd={FORWARD}"),
            *("-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci"),
            *(word for name in GIVEN_TO_GUEST for word in ("-fw_cfg", f"opt/traforetto/{name},file={name}")),
            *("-chardev", f"ringbuf,id={CONSOLE},size={CONSOLE_BYTES}", "-serial", f"chardev:{CONSOLE}"),
            *("-chardev", f"socket,id=qmp,fd={monitor_fd},server=on,wait=off", "-mon", "qmp,mode=control"),
        ]
