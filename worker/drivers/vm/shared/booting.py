"""A cold boot, watched on the guest's console until its SSH server lets the worker in."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import asyncssh

from traforetto.worker.drivers.vm.shared.machine import KernelPanic, Vm
from traforetto.worker.errors import DriverError

CONSOLE_BYTES = 65536
# Until the guest is set up, its hypervisor holds a connection open for many seconds, so trying early is slow.
_READY = b"traforetto: ready"
_BOOT_SECONDS = 240  # below the worker's usual deadline, so that the error can show the console
_POLL_SECONDS = 0.05
_CONSOLE_LINES = 40


class BootProgress(NamedTuple):
    printed: bytes  # since the last look
    stopped: str | None  # how, if it has


async def watch_boot(vm: Vm, look: Callable[[], Awaitable[BootProgress]]) -> asyncssh.SSHClientConnection:
    watch = _BootWatch(vm)
    try:
        async with asyncio.timeout(_BOOT_SECONDS):
            while (login := await watch.log_in(await look())) is None:
                await asyncio.sleep(_POLL_SECONDS)
            return login
    except TimeoutError:
        raise watch.failure(f"in {_BOOT_SECONDS:g} s {watch.waiting_for}") from None


class _BootWatch:
    def __init__(self, vm: Vm) -> None:
        self.waiting_for = f"the guest did not print {_READY.decode()!r}"
        self._vm = vm
        self._console = b""
        self._announced = False

    async def log_in(self, progress: BootProgress) -> asyncssh.SSHClientConnection | None:
        self._console += progress.printed
        self._announced |= _READY in self._console
        self._console = self._console[-CONSOLE_BYTES:]
        if progress.stopped:
            raise self.failure(f"the guest stopped while it booted ({progress.stopped})")
        if not self._announced:
            return None
        self.waiting_for = "the guest's SSH server did not answer"
        try:
            return await self._vm.connect()
        except (asyncssh.HostKeyNotVerifiable, asyncssh.PermissionDenied) as error:
            raise self.failure(
                f"the guest's SSH server does not use the keys it was given: {error}"
            ) from None
        except (asyncssh.Error, OSError):
            return None

    def failure(self, what: str) -> DriverError:
        text = self._console.decode("ascii", errors="replace")
        lines = ["".join(filter(str.isprintable, line))[:200] for line in text.splitlines() if line.strip()]
        lines = lines[-_CONSOLE_LINES:]
        # What follows a panic's first line is a stack trace, which would push out the cause.
        end = next((number + 1 for number, line in enumerate(lines) if "Kernel panic" in line), None)
        shown = " | ".join(lines[:end][-4:])
        return (KernelPanic if end else DriverError)(
            f"{what}; its console shows: {shown}" if shown else f"{what}; its console is empty"
        )
