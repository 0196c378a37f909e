"""One Cloud Hypervisor guest: booting, pausing and ending its process, and reaching its vsock and console."""

import asyncio
import shutil
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path

from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.vm.cloud_hypervisor import config
from traforetto.worker.drivers.vm.cloud_hypervisor.api import CloudHypervisorApi
from traforetto.worker.drivers.vm.shared.machine import CONSOLE_BYTES, BootProgress, Vm
from traforetto.worker.errors import DriverError
from traforetto.worker.host.unix_sockets import connect_to

_SSH_PORT = 22
_EXIT_SECONDS = 3
_VSOCK_SECONDS = 30
_LONGEST_REPLY = len(b"OK 4294967295\n")


class VsockSilent(DriverError):
    """The guest's kernel neither took the connection nor refused it."""


class CloudHypervisorMachine(Vm):
    hypervisor = "Cloud Hypervisor"

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.api = CloudHypervisorApi(folder / "api")
        self.held_still = folder / "held-still"  # a mark, there while `hold_still` has it paused

    def launching(self, program: str) -> AbstractAsyncContextManager[None]:
        return self._spawning(self.api.path, lambda fd: [program, "--api-socket", f"fd={fd}"])

    async def boot(self, program: str, spec: GuestSpec) -> None:
        config.write_key_disk(self.folder)
        (self.folder / config.SOCKETS).mkdir(0o700)
        async with self.launching(program):
            await self.api.put("vm.create", config.vm_config(spec, self.image))
            async with _open_console(self.folder / config.CONSOLE) as look:
                await self.api.put("vm.boot")
                # Cloud Hypervisor would restart a guest that reboots or panics, with the worker none the
                # wiser. It exits if it cannot open a disk again, so the guest ends, as under QEMU.
                (self.folder / config.KEY_DISK).unlink()
                try:
                    (await self._watch_boot(look)).abort()
                except VsockSilent as error:
                    advice = "an image from before this driver has no vsock, and has to be built again"
                    raise DriverError(f"{error}; {advice}") from None

    async def pause(self) -> None:
        if not await self.api.is_paused():
            await self.flush_disk()
            await self.api.put("vm.pause")
        self.held_still.unlink(missing_ok=True)

    async def hold_still(self) -> None:
        """Pause a running guest at once, with the mark that tells this pause from a hibernation."""
        if self.held_still.exists() or not self.live or await self.api.is_paused():
            return
        self.held_still.touch()
        try:
            await self.api.put("vm.pause")
        except DriverError:
            self.held_still.unlink(missing_ok=True)
            raise

    async def resume(self) -> None:
        if await self.api.is_paused():
            await self.api.put("vm.resume")
        self.held_still.unlink(missing_ok=True)

    @asynccontextmanager
    async def holding_still(self) -> AsyncIterator[None]:
        if not self.live or await self.api.is_paused():
            yield
            return
        try:
            await self.hold_still()
            yield
        finally:
            await self.resume()
            await self.set_clock()

    async def end(self, guest_seconds: float) -> None:
        """Ask the guest to shut down, then Cloud Hypervisor, which writes out its tables, and then kill it."""
        if self.live:
            with suppress(DriverError, TimeoutError):
                async with asyncio.timeout(guest_seconds):
                    await self.resume()
                    await self.api.put("vm.power-button")
                    await self._pid_file.wait_gone(guest_seconds)
        if self.live:
            with suppress(DriverError, TimeoutError):
                async with asyncio.timeout(_EXIT_SECONDS):
                    await self.api.put("vmm.shutdown")
                    await self._pid_file.wait_gone(_EXIT_SECONDS)
        await self.kill()

    async def kill(self) -> None:
        await super().kill()
        shutil.rmtree(self.folder / config.SOCKETS, ignore_errors=True)  # it binds no path that exists
        for path in (self.api.path, self.folder / config.KEY_DISK, self.held_still):
            path.unlink(missing_ok=True)

    async def _dial(self) -> socket.socket:
        loop, sock = asyncio.get_running_loop(), await connect_to(self.folder / config.VSOCK)
        try:
            async with asyncio.timeout(_VSOCK_SECONDS):
                await loop.sock_sendall(sock, b"CONNECT %d\n" % _SSH_PORT)
                reply = b""
                while not reply.endswith(b"\n"):  # byte by byte, since the guest's own follow at once
                    if len(reply) > _LONGEST_REPLY or not (byte := await loop.sock_recv(sock, 1)):
                        break
                    reply += byte
            if not reply.startswith(b"OK "):
                raise ConnectionRefusedError(f"nothing in the guest listens on vsock port {_SSH_PORT}")
        except BaseException as error:
            sock.close()
            if isinstance(error, TimeoutError):
                raise VsockSilent(f"the guest did not answer on vsock in {_VSOCK_SECONDS} s") from None
            raise
        return sock


@asynccontextmanager
async def _open_console(path: Path) -> AsyncIterator[Callable[[], Awaitable[BootProgress]]]:
    """Yield a function that reads what is new on the console. What the guest prints afterwards goes nowhere."""

    async def look() -> BootProgress:
        try:
            printed = sock.recv(CONSOLE_BYTES)
        except BlockingIOError:
            return BootProgress(b"", None)
        except ConnectionError:
            printed = b""
        return BootProgress(printed, None if printed else "Cloud Hypervisor ended")

    with await connect_to(path) as sock:
        yield look
        # Closing with bytes unread would be a reset, which Cloud Hypervisor does not take as a goodbye.
        with suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
            async with asyncio.timeout(1):
                while await asyncio.get_running_loop().sock_recv(sock, CONSOLE_BYTES):
                    await asyncio.sleep(0)
