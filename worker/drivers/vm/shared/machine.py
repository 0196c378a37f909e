"""One guest's folder and the hypervisor's process in it, whether that is QEMU or Cloud Hypervisor."""

import asyncio
import os
import socket
import subprocess
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import asyncssh
import structlog

from traforetto.worker.drivers.vm.shared.disks import BASE
from traforetto.worker.drivers.vm.shared.images import ImageSpec, read_image
from traforetto.worker.drivers.vm.shared.keys import log_in
from traforetto.worker.errors import DriverError
from traforetto.worker.host.pid_file import PidFile
from traforetto.worker.host.unix_sockets import listen_at

log = structlog.get_logger()

# It starts only once its pid is on record, so a worker that is killed leaves none that nobody knows of.
_GATE = ("/bin/sh", "-c", 'read -r _ && exec "$@" </dev/null', "sh")
_PIPE_BYTES = 65536
_GUEST_SECONDS = 30
_GUEST_FAILURES = (asyncssh.Error, DriverError, OSError)
# The time is sent only once sudo is through, so that a slow start does not make it stale.
_SET_CLOCK = """exec sudo -n /bin/sh -c 'echo waiting; read -r now; exec date -s "@$now" >/dev/null'"""


class KernelPanic(DriverError):
    """The guest's console has the cause, and the hypervisor's words would only mislead."""


class Vm(ABC):
    hypervisor: str

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._pid_file = PidFile(folder / "pid")

    @property
    def live(self) -> bool:
        return self._pid_file.live_pid() is not None

    @property
    def image(self) -> ImageSpec:
        return read_image(self.folder / BASE).spec

    async def connect(self) -> asyncssh.SSHClientConnection:
        if not self.live:
            raise DriverError(f"its {self.hypervisor} process is not running")
        user, sock = self.image.user, await self._dial()
        try:
            return await log_in(sock, user, self.folder)
        except BaseException:
            sock.close()
            raise

    async def kill(self) -> None:
        await self._pid_file.kill()

    async def flush_disk(self) -> None:
        """A stop or a fork uses the disk without the memory. A guest that does not answer is left as it is."""
        with suppress(*_GUEST_FAILURES):
            async with asyncio.timeout(_GUEST_SECONDS), await self.connect() as connection:
                command = await connection.create_process("exec sync", stderr=asyncssh.DEVNULL)
                await command.stdout.read(1)

    async def set_clock(self) -> None:
        """A guest whose user took sudo away still wakes."""
        try:
            async with asyncio.timeout(_GUEST_SECONDS), await self.connect() as connection:
                command = await connection.create_process(_SET_CLOCK, stderr=asyncssh.DEVNULL, encoding=None)
                await command.stdout.readuntil(b"waiting\n")
                command.stdin.write(b"%.3f\n" % time.time())
                await command.wait_closed()
                if command.returncode != 0:
                    raise DriverError(f"date exited with {command.returncode}")
        except (*_GUEST_FAILURES, asyncio.IncompleteReadError) as error:
            log.warning("clock_not_set", guest_id=self.folder.name, reason=repr(error)[:200])

    @abstractmethod
    async def _dial(self) -> socket.socket:
        """A connection to the guest's SSH server."""

    @asynccontextmanager
    async def _spawning(self, control: Path, command: Callable[[int], Sequence[str]]) -> AsyncIterator[None]:
        """`command` is given a socket that listens at `control`, so it can be spoken to at once.

        If the block fails, the process is ended and the error has its words.
        """
        with listen_at(control) as listener:
            process = subprocess.Popen(
                [*_GATE, *command(listener.fileno())],
                cwd=self.folder,
                env={},
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,  # and not a file, which a guest could make it fill
                pass_fds=[listener.fileno()],
                start_new_session=True,
            )
        threading.Thread(target=process.wait, name="vm-reaper", daemon=True).start()
        assert process.stdin is not None and process.stderr is not None
        with process.stdin, process.stderr:
            os.set_blocking(process.stderr.fileno(), False)
            try:
                self._pid_file.write(process.pid)
                process.stdin.write(b"\n")
                yield
            except BaseException as error:
                await self.kill()
                words = (process.stderr.read(_PIPE_BYTES) or b"")[-600:].decode(errors="replace").strip()
                explained = isinstance(error, KernelPanic)
                if words and not explained and isinstance(error, DriverError | ConnectionError):
                    raise DriverError(f"{error}: {words}") from None
                raise
