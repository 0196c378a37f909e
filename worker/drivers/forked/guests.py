"""The base of the `container` and `process` drivers, and the worker's handle on the zygote that forks their guests."""

import asyncio
import json
import os
import signal
import socket
import sys
from abc import abstractmethod
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
from asyncssh import SSHClientConnection

from traforetto.worker.drivers.base import Driver, GuestSpec, Hibernation, ResourceUsage
from traforetto.worker.errors import DriverError
from traforetto.worker.host.pid_file import PidFile
from traforetto.worker.host.trees import TRASH, remove_tree
from traforetto.worker.host.unix_sockets import connect_to, listen_at
from traforetto.worker.ssh.connect import open_ssh

_PASSED_TO_ZYGOTE = ("HOME", "PYTHONPATH", "PYTHONHOME", "PYTHONUSERBASE", "LD_LIBRARY_PATH")
_FREEZE_ROUNDS = 100


class Zygote:
    """The worker's handle on the zygote process, which starts on first use and ends when the worker does."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._starting = asyncio.Lock()
        self._running: tuple[asyncio.subprocess.Process, socket.socket] | None = None

    async def run(self, plan: dict[str, Any]) -> Any:
        """Have a fork do one job in a running container, and return its result."""
        async with self.fork(plan, {"result"}) as (report, _):
            return report["result"]

    @asynccontextmanager
    async def fork(
        self, plan: dict[str, Any], awaited: set[str], listener: socket.socket | None = None
    ) -> AsyncIterator[tuple[dict[str, Any], asyncio.StreamWriter]]:
        """Fork the zygote, send the child its plan, and yield once it has reported all the `awaited` fields."""
        async with self._starting:
            if self._running is None or self._running[0].returncode is not None:
                await self.close()
                self._running = await self._start()
            _, requests = self._running
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(requests, [b"!"], [theirs.fileno(), (listener or theirs).fileno()])
        reader, writer = await asyncio.open_connection(sock=ours)
        try:
            writer.write(json.dumps(plan).encode() + b"\n")
            report: dict[str, Any] = {}
            while not awaited <= report.keys():
                report |= json.loads(
                    await reader.readline() or '{"error": "its server ended while starting"}'
                )
                if "error" in report:
                    raise DriverError(report["error"])
            yield report, writer
        finally:
            writer.close()

    async def close(self) -> None:
        if self._running is not None:
            process, requests = self._running
            self._running = None
            requests.close()
            with suppress(ProcessLookupError):
                process.kill()
            await process.communicate()

    async def _start(self) -> tuple[asyncio.subprocess.Process, socket.socket]:
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        process = None
        try:
            with theirs:
                process = await asyncio.create_subprocess_exec(
                    *(sys.executable, "-P", "-m", "traforetto.worker.drivers.forked.launch"),
                    *(str(theirs.fileno()), self._kind),
                    env={name: os.environ[name] for name in _PASSED_TO_ZYGOTE if name in os.environ},
                    cwd="/",
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=asyncio.subprocess.DEVNULL,
                    stderr=asyncio.subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                    start_new_session=True,
                )
            if not await asyncio.get_running_loop().sock_recv(ours, 1):
                stderr = (await process.communicate())[1].decode(errors="replace").strip()
                raise DriverError(stderr.rpartition("\n")[2] or "the guests' SSH server did not load")
        except BaseException:
            ours.close()
            if process is not None and process.returncode is None:
                process.kill()
                await process.communicate()
            raise
        return process, ours


class ForkedGuests(Driver):
    """A driver whose guests are each a folder with a server's socket and pid, and their files under `disk`."""

    def __init__(self, folder: Path, kind: str) -> None:
        self.folder = folder
        self._zygote = Zygote(kind)

    @abstractmethod
    async def end_processes(self, guest_id: str) -> None: ...

    def folder_of(self, guest_id: str) -> Path:
        return self.folder / "guests" / guest_id

    def pid_file(self, guest_id: str) -> PidFile:
        return PidFile(self.folder_of(guest_id) / "pid")

    async def launch(self, spec: GuestSpec, plan: dict[str, Any]) -> dict[str, Any]:
        """Start a guest's server and record its pid. Returns what it reported about its start."""
        with listen_at(self.folder_of(spec.guest_id) / "ssh") as listener:
            async with self._zygote.fork(plan, {"pid", "ready"}, listener) as (report, writer):
                self.pid_file(spec.guest_id).write(report["pid"])
                writer.write(b"!")
                return report

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        sock = await connect_to(self.folder_of(spec.guest_id) / "ssh")
        # Who can open the socket settles who both ends are, so the key exchange need only be quick.
        return await open_ssh(sock, "guest", known_hosts=None, kex_algs=["curve25519-sha256"])

    async def stop(self, spec: GuestSpec) -> None:
        await self.end_processes(spec.guest_id)

    async def destroy(self, guest_id: str) -> None:
        await self.end_processes(guest_id)
        await remove_tree(self.folder_of(guest_id), self.folder.parent / TRASH)

    async def close(self) -> None:
        await self._zygote.close()

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        frozen = bool(await asyncio.to_thread(self.stop_processes, spec.guest_id))
        held_bytes = (await self.measure(spec)).memory_bytes
        return Hibernation(keeps_processes=frozen, holds_memory=frozen, held_bytes=held_bytes)

    async def wake(self, spec: GuestSpec) -> None:
        # Children first, so that no shell sees its job stopped.
        for process in reversed(await asyncio.to_thread(self.processes, spec.guest_id)):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGCONT)

    async def measure(self, spec: GuestSpec) -> ResourceUsage:
        return await asyncio.to_thread(self._sum_processes, spec.guest_id)

    def _sum_processes(self, guest_id: str) -> ResourceUsage:
        cpu_seconds, memory_bytes = 0.0, 0
        for process in self.processes(guest_id):
            with suppress(psutil.Error):
                cpu_seconds += sum(process.cpu_times()[:4])
                memory_bytes += process.memory_info().rss
        return ResourceUsage(cpu_seconds, memory_bytes)

    def processes(self, guest_id: str) -> list[psutil.Process]:
        """The server and then its descendants, parents first. It adopts orphans, so these are all."""
        pid = self.pid_file(guest_id).live_pid()
        if pid is not None:
            with suppress(psutil.NoSuchProcess):
                server = psutil.Process(pid)
                return [server, *server.children(recursive=True)]
        return []

    def stop_processes(self, guest_id: str) -> list[psutil.Process]:
        stopped: list[psutil.Process] = []
        for _ in range(_FREEZE_ROUNDS):
            seen = set(stopped)
            fresh = [process for process in self.processes(guest_id) if process not in seen]
            if not fresh:
                break
            for process in fresh:
                with suppress(psutil.Error):
                    process.suspend()
            stopped += fresh
        return stopped

    async def list(self) -> dict[str, bool]:
        guest_ids = [folder.name for folder in self.folder.glob("guests/*")]
        return {guest_id: self.pid_file(guest_id).live_pid() is not None for guest_id in guest_ids}
