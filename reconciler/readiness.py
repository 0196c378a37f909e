"""Whether a new replica works, before an old one gives way to it."""

import asyncio
import time
from contextlib import suppress

from traforetto import AsyncSandbox, errors
from traforetto.reconciler.config import SandboxTable

STAY_UP_SECONDS = 2
_TRY_SECONDS = 30
_PAUSE_SECONDS = 0.5


def seconds_in_doubt(table: SandboxTable) -> float:
    """For how long after its create a replica may be running and yet not be ready."""
    if table.ready_command is not None:
        return table.ready_timeout_seconds
    return STAY_UP_SECONDS if table.command is not None or table.image_command else 0


async def why_never_ready(sandbox: AsyncSandbox, table: SandboxTable) -> str | None:
    """It ends when the replica is ready. Whether its main process has lasted is for the next list to show."""
    if table.ready_command is None:
        await asyncio.sleep(STAY_UP_SECONDS)
        return None
    deadline, pause = time.monotonic() + table.ready_timeout_seconds, _PAUSE_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        with suppress(errors.TraforettoError):
            seconds = max(1, min(left, _TRY_SECONDS))
            result = await sandbox.run(table.ready_command, timeout_seconds=seconds, max_output_bytes=1024)
            if result.exit_code == 0 and not result.timed_out:
                return None
        await asyncio.sleep(min(pause, left))
        pause = min(1.5 * pause, 5)
    return f"its ready_command did not succeed within {table.ready_timeout_seconds:g} s"
