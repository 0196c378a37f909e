"""Running the programs that do the driver's long work, so that cancelling the work ends them."""

import asyncio
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from traforetto.common.settings import ENV_PREFIX
from traforetto.worker.errors import DriverError
from traforetto.worker.host.priority import NICELY


class ProgramResult(NamedTuple):
    code: int | None
    stdout: bytes
    complaint: str

    def checked(self) -> bytes:
        """What it printed, or its failure."""
        if self.code != 0:
            raise DriverError(self.complaint)
        return self.stdout


def own_program(module: str) -> tuple[str, ...]:
    return sys.executable, "-P", "-m", f"{__package__}.{module}"


async def start_program(*argv: str | Path, cwd: Path | None = None) -> asyncio.subprocess.Process:
    return await asyncio.create_subprocess_exec(
        *argv,
        cwd=cwd,
        env={name: value for name, value in os.environ.items() if not name.startswith(ENV_PREFIX)},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,  # or a Ctrl-C for the worker would cut short what it does as it ends
    )


async def run_program(*argv: str | Path, cwd: Path | None = None, nicely: bool = True) -> ProgramResult:
    process = await start_program(*(NICELY if nicely else ()), *argv, cwd=cwd)
    try:
        stdout, stderr = await process.communicate()
    except BaseException:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
        raise
    return ProgramResult(
        process.returncode, stdout, stderr.decode(errors="replace").strip().rpartition("\n")[2][-500:]
    )
