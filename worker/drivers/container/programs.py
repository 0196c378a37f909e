"""Running the programs that do the driver's long work, so that cancelling the work ends them."""

import asyncio
import sys
from pathlib import Path
from typing import NamedTuple

from traforetto.common.subprocesses import OutputTooLargeError, environment_without_secrets, run_subprocess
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


async def start_program(*argv: str | Path) -> asyncio.subprocess.Process:
    return await asyncio.create_subprocess_exec(
        *argv,
        env=environment_without_secrets(),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        start_new_session=True,  # or a Ctrl-C for the worker would cut short what it does as it ends
    )


async def run_program(*argv: str | Path, cwd: Path | None = None, nicely: bool = True) -> ProgramResult:
    try:
        done = await run_subprocess([*(NICELY if nicely else ()), *argv], cwd=cwd)
    except OutputTooLargeError:
        raise DriverError(f"{argv[0]} printed too much") from None
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return ProgramResult(done.returncode, done.stdout, last_line[-500:])
