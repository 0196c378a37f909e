"""A cold boot, watched on the guest's console until its SSH server lets the worker in."""

import asyncio
import base64

import asyncssh

from traforetto.worker.drivers.base import DriverError, GuestSpec
from traforetto.worker.drivers.qemu.emulator import Emulator
from traforetto.worker.drivers.qemu.machine import CONSOLE, CONSOLE_BYTES, Machine
from traforetto.worker.drivers.qemu.monitor import Monitor

# Until the guest has its address, QEMU holds a connection open for many seconds, so trying early is slow.
_READY = b"traforetto: ready"
_POLL_SECONDS = 0.05
_CONSOLE_LINES = 40


async def boot(machine: Machine, emulator: Emulator, spec: GuestSpec, seconds: float) -> None:
    # A guest that dies only pauses, so that its console can still be read.
    async with machine.launching(emulator, spec, "-no-shutdown") as monitor:
        watch = _Watch(machine, monitor)
        try:
            async with asyncio.timeout(seconds):
                while not await watch.is_up():
                    await asyncio.sleep(_POLL_SECONDS)
        except TimeoutError:
            raise watch.failure(f"in {seconds:g} s {watch.waiting_for}") from None
        await monitor.ask("set-action", {"shutdown": "poweroff"})


class _Watch:
    def __init__(self, machine: Machine, monitor: Monitor) -> None:
        self.waiting_for = f"the guest did not print {_READY.decode()!r}"
        self._machine = machine
        self._monitor = monitor
        self._console = b""
        self._announced = False

    async def is_up(self) -> bool:
        status = await self._monitor.ask("query-status")
        request = {"device": CONSOLE, "size": CONSOLE_BYTES, "format": "base64"}
        self._console += base64.b64decode(await self._monitor.ask("ringbuf-read", request))
        self._announced |= _READY in self._console
        self._console = self._console[-CONSOLE_BYTES:]
        if not status["running"]:
            raise self.failure(f"the guest stopped while it booted ({status['status']})")
        if not self._announced:
            return False
        self.waiting_for = "the guest's SSH server did not answer"
        try:
            (await self._machine.connect()).abort()
        except (asyncssh.HostKeyNotVerifiable, asyncssh.PermissionDenied) as error:
            raise self.failure(
                f"the guest's SSH server does not use the keys it was given: {error}"
            ) from None
        except (asyncssh.Error, OSError):
            return False
        return True

    def failure(self, what: str) -> DriverError:
        text = self._console.decode("ascii", errors="replace")
        lines = ["".join(filter(str.isprintable, line))[:200] for line in text.splitlines() if line.strip()]
        lines = lines[-_CONSOLE_LINES:]
        # What follows a panic's first line is a stack trace, which would push out the cause.
        end = next((number + 1 for number, line in enumerate(lines) if "Kernel panic" in line), len(lines))
        shown = " | ".join(lines[:end][-4:])
        return DriverError(
            f"{what}; its console shows: {shown}" if shown else f"{what}; its console is empty"
        )
