"""The reconciler's readiness check: whether a new replica works, before an old one is deleted in its favour."""

import asyncio
import time
from contextlib import suppress

from traforetto import AsyncSandbox, errors
from traforetto.common.backoff import backoff_seconds
from traforetto.reconciler.config import SandboxTable

STAY_UP_SECONDS = 2
_TRY_SECONDS = 30


def startup_seconds(table: SandboxTable) -> float:
    """For how long after its create a replica may be running and yet not be ready."""
    if table.ready_command is not None:
        return table.ready_timeout_seconds
    return STAY_UP_SECONDS if table.command is not None or table.image_command else 0


async def wait_until_ready(sandbox: AsyncSandbox, table: SandboxTable) -> str | None:
    """Return None once a replica is ready, or why it never was. The next list shows if its main process lasted."""
    if table.ready_command is None:
        await asyncio.sleep(STAY_UP_SECONDS)
        return None
    deadline, failures = time.monotonic() + table.ready_timeout_seconds, 0
    while (left := deadline - time.monotonic()) > 0:
        with suppress(errors.TraforettoError):
            seconds = max(1, min(left, _TRY_SECONDS))
            result = await sandbox.run(table.ready_command, timeout_seconds=seconds, max_output_bytes=1024)
            if result.exit_code == 0 and not result.timed_out:
                return None
        failures += 1
        await asyncio.sleep(min(backoff_seconds(failures, first=0.5, longest=5), left))
    return f"its ready_command did not succeed within {table.ready_timeout_seconds:g} s"
