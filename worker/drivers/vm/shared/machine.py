"""The base class of one QEMU or Cloud Hypervisor VM: its folder, process, keys, boot and SSH login."""

import asyncio
import os
import socket
import subprocess
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import asyncssh
import structlog

from traforetto.worker.drivers.vm.shared.disks import BASE
from traforetto.worker.drivers.vm.shared.images import ImageSpec, read_image
from traforetto.worker.errors import DriverError
from traforetto.worker.host.pid_file import PidFile
from traforetto.worker.host.unix_sockets import listen_at
from traforetto.worker.ssh.connect import open_ssh

log = structlog.get_logger()

# The hypervisor reads these from the guest's folder and passes them in at boot, so they are on no command line.
GIVEN_TO_GUEST = ("host_key", "authorized_keys")
# The hypervisor starts only once its pid is on record, so that the next worker finds it if this one is killed.
_WAIT_THEN_EXEC = ("/bin/sh", "-c", 'read -r _ && exec "$@" </dev/null', "sh")
_PIPE_BYTES = 65536
_GUEST_SECONDS = 30
_GUEST_FAILURES = (asyncssh.Error, DriverError, OSError)
# The time is sent only once sudo is through, so that a slow start does not make it stale.
_SET_CLOCK = """exec sudo -n /bin/sh -c 'echo waiting; read -r now; exec date -s "@$now" >/dev/null'"""
CONSOLE_BYTES = 65536
# Until the guest is set up, its hypervisor holds a connection open for many seconds, so trying early is slow.
_READY = b"traforetto: ready"
_BOOT_SECONDS = 240  # below the worker's usual deadline, so that the error can show the console
_POLL_SECONDS = 0.05
_CONSOLE_LINES = 40


class BootProgress(NamedTuple):
    printed: bytes  # since the last look
    stopped: str | None  # how, if it has


class KernelPanic(DriverError):
    """The guest's kernel panicked. Its console has the cause, and the hypervisor's stderr would only mislead."""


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

    def make_keys(self) -> None:
        """Make the keys of one boot: one that opens the guest, and its pinned host key."""
        host, client = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(2))
        for name, content in (
            ("host_key", host.export_private_key()),
            ("client_key", client.export_private_key()),
            ("authorized_keys", client.export_public_key()),
        ):
            (self.folder / name).touch(0o600)
            (self.folder / name).write_bytes(content)

    async def connect(self) -> asyncssh.SSHClientConnection:
        if not self.live:
            raise DriverError(f"its {self.hypervisor} process is not running")
        user, host_key = self.image.user, asyncssh.read_private_key(self.folder / "host_key")
        client_key = asyncssh.read_private_key(self.folder / "client_key")
        return await open_ssh(
            await self._dial(),
            user,
            known_hosts=([host_key.convert_to_public()], [], []),
            client_keys=[client_key],
            preferred_auth=["publickey"],
            kex_algs=["curve25519-sha256"],
        )

    async def kill(self) -> None:
        await self._pid_file.kill()

    async def flush_disk(self) -> None:
        """Run `sync` in the guest, for a stop or a fork that has only the disk. A silent guest is left as it is."""
        with suppress(*_GUEST_FAILURES):
            async with asyncio.timeout(_GUEST_SECONDS), await self.connect() as connection:
                command = await connection.create_process("exec sync", stderr=asyncssh.DEVNULL)
                await command.stdout.read(1)

    async def set_clock(self) -> None:
        """Set the guest's clock after a pause. A failure is only logged, so a guest without sudo still wakes."""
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

    async def _watch_boot(self, look: Callable[[], Awaitable[BootProgress]]) -> asyncssh.SSHClientConnection:
        """Watch the console until the guest says that it is ready, and then log in."""
        console, announced = b"", False
        try:
            async with asyncio.timeout(_BOOT_SECONDS):
                while True:
                    printed, stopped = await look()
                    announced |= _READY in console + printed
                    console = (console + printed)[-CONSOLE_BYTES:]
                    if stopped:
                        raise _boot_error(f"the guest stopped while it booted ({stopped})", console)
                    if announced and (connection := await self._try_login(console)):
                        return connection
                    await asyncio.sleep(_POLL_SECONDS)
        except TimeoutError:
            cause = "'s SSH server did not answer" if announced else f" did not print {_READY.decode()!r}"
            raise _boot_error(f"in {_BOOT_SECONDS:g} s the guest{cause}", console) from None

    async def _try_login(self, console: bytes) -> asyncssh.SSHClientConnection | None:
        try:
            return await self.connect()
        except (asyncssh.HostKeyNotVerifiable, asyncssh.PermissionDenied) as error:
            cause = f"the guest's SSH server does not use the keys it was given: {error}"
            raise _boot_error(cause, console) from None
        except (asyncssh.Error, OSError):
            return None

    @abstractmethod
    async def _dial(self) -> socket.socket:
        """A connection to the guest's SSH server."""

    @asynccontextmanager
    async def _spawning(self, control: Path, command: Callable[[int], Sequence[str]]) -> AsyncIterator[None]:
        """Start the hypervisor. `command` is given a socket that listens at `control`, which so works at once.

        If the block fails, the process is ended and the error has its stderr.
        """
        with listen_at(control) as listener:
            process = subprocess.Popen(
                [*_WAIT_THEN_EXEC, *command(listener.fileno())],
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
                stderr = (process.stderr.read(_PIPE_BYTES) or b"")[-600:].decode(errors="replace").strip()
                explained = isinstance(error, KernelPanic)
                if stderr and not explained and isinstance(error, DriverError | ConnectionError):
                    raise DriverError(f"{error}: {stderr}") from None
                raise


def _boot_error(cause: str, console: bytes) -> DriverError:
    text = console.decode("ascii", errors="replace")
    lines = ["".join(filter(str.isprintable, line))[:200] for line in text.splitlines() if line.strip()]
    lines = lines[-_CONSOLE_LINES:]
    # What follows a panic's first line is a stack trace, which would push out the cause.
    end = next((number + 1 for number, line in enumerate(lines) if "Kernel panic" in line), None)
    shown = " | ".join(lines[:end][-4:])
    message = f"{cause}; its console shows: {shown}" if shown else f"{cause}; its console is empty"
    return KernelPanic(message) if end else DriverError(message)
