"""Runs the programs that do the container driver's long work, at a low priority. A cancel ends them."""

import sys
from pathlib import Path
from typing import NamedTuple

from traforetto.common.subprocesses import OutputTooLargeError, run_subprocess
from traforetto.worker.errors import DriverError
from traforetto.worker.host.priority import NICELY


class ProgramResult(NamedTuple):
    code: int
    stdout: bytes
    error: str  # the last line of its stderr


def own_program(module: str) -> tuple[str, ...]:
    return sys.executable, "-P", "-m", f"{__package__}.{module}"


async def run_own(module: str, *arguments: str | Path, failure: str | None = None) -> bytes:
    """Run one of this folder's programs, and return what it printed. An error begins with `failure`."""
    result = await run_program(*own_program(module), *arguments)
    if result.code != 0:
        raise DriverError(f"{failure}: {result.error}" if failure else result.error)
    return result.stdout


async def run_program(*argv: str | Path, cwd: Path | None = None, nicely: bool = True) -> ProgramResult:
    try:
        done = await run_subprocess([*(NICELY if nicely else ()), *argv], cwd=cwd)
    except OutputTooLargeError:
        raise DriverError(f"{argv[0]} printed too much") from None
    last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    return ProgramResult(done.returncode, done.stdout, last_line[-500:])
