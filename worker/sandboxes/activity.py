"""Keeps a sandbox awake while its main process computes, even if it prints nothing."""

import asyncio
from contextlib import suppress

from traforetto.common.api.errors import ApiError
from traforetto.worker.errors import DriverError
from traforetto.worker.exec.guest_stats import read_usage
from traforetto.worker.sandboxes.clock import steady_now
from traforetto.worker.sandboxes.sandbox import Sandbox

_BUSY_CORES = 0.1  # a server that only waits takes far less
_ASKING_CPU_SECONDS = 0.5  # what the question itself may cost an emulated VM
_SAMPLES_PER_TIMEOUT = 4
_SHORTEST_INTERVAL_SECONDS = 0.25


async def watch_activity(sandbox: Sandbox, idle_timeout_seconds: float) -> None:
    """Sample the guest's CPU time until the main process ends, and count a busy spell as use."""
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
