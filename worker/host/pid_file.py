"""A process that outlives the worker, found again by its id and never confused with a later one."""

import asyncio
import os
import signal
import sys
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
        self._path.write_text(f"{pid} {_birth_of(pid)}")

    def live_pid(self) -> int | None:
        try:
            pid, birth = self._path.read_text().split(" ", 1)
        except (FileNotFoundError, ValueError):
            return None
        return int(pid) if _birth_of(int(pid)) == birth else None

    def signal(self, number: signal.Signals) -> None:
        if (pid := self.live_pid()) is not None:
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    async def wait_gone(self, seconds: float) -> bool:
        deadline = asyncio.get_running_loop().time() + seconds
        pause = 0.001
        while self.live_pid() is not None:
            if asyncio.get_running_loop().time() > deadline:
                return False
            await asyncio.sleep(pause)
            pause = min(pause * 1.5, 0.1)
        return True

    async def kill(self) -> None:
        self.signal(signal.SIGKILL)
        if not await self.wait_gone(20):
            raise DriverError(f"process {self.live_pid()} is still there 20 s after it was killed")


def _birth_of(pid: int) -> str | None:
    """None for a process that has ended. The value does not move when the clock is set."""
    try:
        if sys.platform == "linux":
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b") ")[2].split()
            ended = not fields or (fields[0] in b"ZX" and fields[17] in (b"0", b"1"))
            return None if ended else f"{_boot_id()}:{fields[19].decode()}"
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # The public call shifts the kernel's value by each step of the clock since psutil was loaded.
        return str(process._proc.create_time(monotonic=True))
    except (FileNotFoundError, ProcessLookupError, psutil.Error):
        return None


@cache
def _boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
