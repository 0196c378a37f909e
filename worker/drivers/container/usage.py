"""How much of the host's disk a container takes."""

import asyncio
import os
from pathlib import Path
from typing import NamedTuple

from traforetto.common.limits import KIB
from traforetto.worker.drivers.container.programs import own_program, run_program
from traforetto.worker.drivers.container.unnamed import unnamed_files
from traforetto.worker.drivers.trees import disk_usage


class Unnamed(NamedTuple):
    size_bytes: int
    holders: list[int]


async def tree_bytes(folder: Path) -> int:
    if os.geteuid() == 0:
        return await disk_usage(folder)
    stdout = await _measure("layers", "size", folder)
    return int(stdout.split()[0]) * KIB if stdout else 0


async def unnamed_of(pids: list[int], closed_server: int | None) -> Unnamed:
    """On subordinate ids a guest's open files are closed to the worker's user, who has to join its server."""
    if not pids or closed_server is None:
        return Unnamed(*await asyncio.to_thread(unnamed_files, pids))
    stdout = await _measure("unnamed", *map(str, (closed_server, *pids)))
    size_bytes, *holders = map(int, stdout.split() or [b"0"])
    return Unnamed(size_bytes, holders)


async def _measure(module: str, *arguments: str | Path) -> bytes:
    """It lowers its own priority once loaded. Python is slow to start at a low one, and the guest writes on."""
    return (await run_program(*own_program(module), *arguments, nicely=False)).stdout
