"""Pid files, by which a worker finds a guest's process again after a restart, even if pids have been reused."""

import asyncio
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from traforetto.worker.errors import DriverError
from traforetto.worker.host.freeing import unlink_in_background


class PidFile:
    def __init__(self, path: Path) -> None:
        self._path = path

    def write(self, pid: int) -> None:
        unlink_in_background(self._path)
        self._path.write_text(f"{pid} {_start_time(pid)}")

    def live_pid(self) -> int | None:
        try:
            pid, recorded = self._path.read_text().split(" ", 1)
        except (FileNotFoundError, ValueError):
            return None
        actual = _start_time(int(pid))
        return int(pid) if actual is not None and _same_start(actual, recorded) else None

    def signal(self, number: signal.Signals) -> None:
        if (pid := self.live_pid()) is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    async def wait_gone(self, seconds: float) -> bool:
        return await poll_until(lambda: self.live_pid() is None, seconds)

    async def kill(self) -> None:
        self.signal(signal.SIGKILL)
        if not await self.wait_gone(20):
            raise DriverError(f"process {self.live_pid()} is still there 20 s after it was killed")


async def poll_until(done: Callable[[], bool], seconds: float) -> bool:
    """Wait for a change that the kernel sends no event for. Returns False if not `done()` after `seconds`."""
    deadline, pause = time.monotonic() + seconds, 0.001
    while not done():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return True


def _same_start(one: str, other: str) -> bool:
    if sys.platform == "linux":
        return one == other
    # On macOS, psutil adds whole seconds to a start time once the clock has been set. Its microseconds stay.
    return one.partition(".")[2] == other.partition(".")[2]


def _start_time(pid: int) -> str | None:
    """When a process started, or None if it has ended. On Linux it counts from the boot, so ignores the clock."""
    try:
        if sys.platform == "linux":
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2].split()
            ended = not fields or (fields[0] in b"ZX" and fields[17] in (b"0", b"1"))
            return None if ended else f"{_boot_id()}:{fields[19].decode()}"
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else str(process.create_time())
    except (FileNotFoundError, ProcessLookupError, psutil.Error):
        return None


@cache
def _boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
