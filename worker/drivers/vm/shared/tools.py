"""Running the host's programs, such as qemu-img, for the VM drivers."""

import os
import shutil
from pathlib import Path

from traforetto.common.subprocesses import run_subprocess
from traforetto.worker.errors import DriverError


async def run_tool(program: str, *arguments: str | Path, cwd: Path | None = None) -> str:
    """Run a program with an empty environment, and return its output. The caller sets the deadline."""
    if (path := shutil.which(program)) is None:
        raise DriverError(f"{program} is not installed")
    done = await run_subprocess([path, *arguments], env={}, cwd=cwd, truncate=True)
    if done.returncode != 0:
        message = done.stderr[-500:].decode(errors="replace").strip()
        raise DriverError(message or f"{os.path.basename(program)} exited with {done.returncode}")
    return done.stdout.decode(errors="replace")
