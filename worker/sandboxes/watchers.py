"""The loops that follow an awake sandbox: one keeps its guest connected, and one sees whether it computes."""

import asyncio
import time
from contextlib import suppress
from itertools import count

from traforetto.common.api.errors import ApiError
from traforetto.common.backoff import backoff_seconds
from traforetto.worker.drivers.vm.shared.full_disk import PAUSED_FOR_DISK
from traforetto.worker.errors import DriverError
from traforetto.worker.exec.guest_stats import read_usage
from traforetto.worker.sandboxes.sandbox import Sandbox, steady_now
from traforetto.worker.sandboxes.states import AWAKE

_RECONNECT_KEEPALIVES = 2
_BUSY_CORES = 0.1  # a server that only waits takes far less
_ASKING_CPU_SECONDS = 0.5  # what the question itself may cost an emulated VM
_SAMPLES_PER_TIMEOUT = 4
_SHORTEST_INTERVAL_SECONDS = 0.25


async def watch_health(sandbox: Sandbox, fresh: bool) -> None:
    """Reconnect after each drop, and clear up the commands that it left. A long one shows as the state `error`."""
    guest, services = sandbox.guest, sandbox.services
    while True:
        await _reconnect(sandbox, services.settings.keepalive_seconds)
        if sandbox.record.state == "error":
            sandbox.note(state="running", error=None)
        if not fresh:
            await sandbox.execs.kill_orphans()
            with suppress(ApiError):
                await guest.supervisor.sweep()
        fresh = False
        await guest.ssh.until_lost()
        services.metrics.ssh_dropped(guest.spec.key)
        await asyncio.sleep(0.05)  # a guest that drops every connection must not keep the worker busy


async def _reconnect(sandbox: Sandbox, keepalive_seconds: float) -> None:
    """Try until connected. The commands of a VM that waits for disk are not lost, so they wait with it."""
    lost_at, waited_for_disk = time.monotonic(), False
    try:
        for failures in count(1):
            try:
                await sandbox.guest.ssh.primary()
                return
            except ApiError as error:
                reason = error.message
            overdue = time.monotonic() - lost_at > _RECONNECT_KEEPALIVES * keepalive_seconds
            if PAUSED_FOR_DISK in reason:
                lost_at, waited_for_disk = time.monotonic(), True
                sandbox.execs.timeouts.pause("full_disk")
                if sandbox.record.state in AWAKE:
                    sandbox.note("sandbox.failed", state="error", error=PAUSED_FOR_DISK)
            elif overdue and (sandbox.record.state in AWAKE or sandbox.record.error == PAUSED_FOR_DISK):
                sandbox.fail(f"the health check failed: {reason}")
            await asyncio.sleep(backoff_seconds(failures, 0.1, keepalive_seconds))
    finally:
        if waited_for_disk:
            sandbox.execs.timeouts.resume("full_disk")


async def watch_activity(sandbox: Sandbox, idle_timeout_seconds: float) -> None:
    """Keep the sandbox awake while its main process computes, even if it prints nothing, by sampling CPU time."""
    interval = max(idle_timeout_seconds / _SAMPLES_PER_TIMEOUT, _SHORTEST_INTERVAL_SECONDS)
    allowance = 0 if sandbox.guest.capabilities.measures_usage else _ASKING_CPU_SECONDS
    before = await _cpu_seconds(sandbox)
    while sandbox.record.exit_code is None:
        began = steady_now()
        await asyncio.sleep(interval)
        after, elapsed = await _cpu_seconds(sandbox), steady_now() - began
        # What an exec took meanwhile is not the main process's work, and has been counted as use already.
        alone = sandbox.unused_seconds() >= elapsed
        used = 0 if before is None or after is None else after - before
        if alone and used > _BUSY_CORES * elapsed + allowance:
            sandbox.touch()
        before = after


async def _cpu_seconds(sandbox: Sandbox) -> float | None:
    guest = sandbox.guest
    with suppress(ApiError, DriverError, OSError):
        if guest.capabilities.measures_usage:
            return (await guest.driver.measure(guest.spec)).cpu_seconds
        return (await read_usage(guest.ssh)).cpu_seconds
    return None
