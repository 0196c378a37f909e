"""Short runs of the host's programs."""

import asyncio
import os
import shutil
from contextlib import suppress
from pathlib import Path

from traforetto.worker.errors import DriverError


async def run_tool(program: str, *arguments: str | Path, cwd: Path | None = None) -> str:
    """Its standard output. The caller sets the deadline, and the program does not outlast a cancel."""
    if (path := shutil.which(program)) is None:
        raise DriverError(f"{program} is not installed")
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        path,
        *arguments,
        cwd=cwd,
        env={},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
        start_new_session=True,  # out of reach of a Ctrl-C for the worker
    )
    try:
        output, complaint = await process.communicate()
    except BaseException:
        with suppress(ProcessLookupError):
            process.kill()
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                await process.communicate()
        raise
    if process.returncode != 0:
        words = complaint[-500:].decode(errors="replace").strip()
        raise DriverError(words or f"{os.path.basename(program)} exited with {process.returncode}")
    return output.decode(errors="replace")
