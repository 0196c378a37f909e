"""How much of the host's disk a container's folders take."""

import asyncio
import os
from pathlib import Path
from typing import NamedTuple

from traforetto.common.api.limits import KIB
from traforetto.worker.drivers.container.programs import own_program, run_program
from traforetto.worker.drivers.container.unnamed import unnamed_bytes


class TreeUsage(NamedTuple):
    size_bytes: int
    files: int


async def tree_usage(folder: Path) -> TreeUsage:
    """What cannot be read counts as empty."""
    if os.geteuid() == 0:
        walks = (run_program("du", "-sx", unit, folder) for unit in ("-k", "--inodes"))
        totals = [ran.stdout.partition(b"\t")[0] for ran in await asyncio.gather(*walks)]
    else:
        totals = (await _measure("layers", "size", folder)).split() or [b"", b""]
    return TreeUsage(int(totals[0] or 0) * KIB, int(totals[1] or 0))


async def unnamed_of(pids: list[int], closed_server: int | None) -> int:
    """On subordinate ids a guest's open files are closed to the worker's user, who has to join its server."""
    if not pids or closed_server is None:
        return await asyncio.to_thread(unnamed_bytes, pids)
    return int(await _measure("unnamed", *map(str, (closed_server, *pids))) or 0)


async def _measure(module: str, *arguments: str | Path) -> bytes:
    """It lowers its own priority once loaded. Python is slow to start at a low one, and the guest writes on."""
    return (await run_program(*own_program(module), *arguments, nicely=False)).stdout
