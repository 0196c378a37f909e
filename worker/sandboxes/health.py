"""Keeps an awake sandbox's guest connected, and puts the sandbox in `error` while it cannot be reached."""

import asyncio
import time
from contextlib import suppress
from itertools import count

from traforetto.common.api.errors import ApiError
from traforetto.common.backoff import backoff_seconds
from traforetto.worker.drivers.vm.shared.full_disk import PAUSED_FOR_DISK
from traforetto.worker.sandboxes.sandbox import Sandbox
from traforetto.worker.sandboxes.services import SandboxServices
from traforetto.worker.sandboxes.states import AWAKE

_RECONNECT_KEEPALIVES = 2


async def watch_health(services: SandboxServices, sandbox: Sandbox, fresh: bool) -> None:
    """Reconnect whenever the connection drops, for as long as it takes, and clear up the commands that it left."""
    guest = sandbox.guest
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
