"""Waits for a VM to boot: watches its console until it says that it is ready, and then logs in."""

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
    console, announced = b"", False
    try:
        async with asyncio.timeout(_BOOT_SECONDS):
            while True:
                printed, stopped = await look()
                announced |= _READY in console + printed
                console = (console + printed)[-CONSOLE_BYTES:]
                if stopped:
                    raise _boot_error(f"the guest stopped while it booted ({stopped})", console)
                if announced and (connection := await _try_login(vm, console)):
                    return connection
                await asyncio.sleep(_POLL_SECONDS)
    except TimeoutError:
        cause = "'s SSH server did not answer" if announced else f" did not print {_READY.decode()!r}"
        raise _boot_error(f"in {_BOOT_SECONDS:g} s the guest{cause}", console) from None


async def _try_login(vm: Vm, console: bytes) -> asyncssh.SSHClientConnection | None:
    try:
        return await vm.connect()
    except (asyncssh.HostKeyNotVerifiable, asyncssh.PermissionDenied) as error:
        cause = f"the guest's SSH server does not use the keys it was given: {error}"
        raise _boot_error(cause, console) from None
    except (asyncssh.Error, OSError):
        return None


def _boot_error(cause: str, console: bytes) -> DriverError:
    text = console.decode("ascii", errors="replace")
    lines = ["".join(filter(str.isprintable, line))[:200] for line in text.splitlines() if line.strip()]
    lines = lines[-_CONSOLE_LINES:]
    # What follows a panic's first line is a stack trace, which would push out the cause.
    end = next((number + 1 for number, line in enumerate(lines) if "Kernel panic" in line), None)
    shown = " | ".join(lines[:end][-4:])
    message = f"{cause}; its console shows: {shown}" if shown else f"{cause}; its console is empty"
    return KernelPanic(message) if end else DriverError(message)
