"""One guest's cgroup: its limits, its freezer and its counters."""

import asyncio
import errno
import json
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from traforetto.common.api.limits import MIB
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.container.hierarchies import CgroupDirectory
from traforetto.worker.errors import DriverError
from traforetto.worker.host.freeing import unlink_in_background

_PERIOD_MICROSECONDS = 100_000
_SETTLE_SECONDS = 20
_FILE_BYTES = 16384


class Cgroup:
    """Its folders are recorded before they are made, as a later worker may itself run in another cgroup."""

    def __init__(self, record: Path) -> None:
        self._record = record
        try:
            self._places = [CgroupDirectory(**place) for place in json.loads(record.read_bytes())["places"]]
        except (FileNotFoundError, ValueError):
            self._places = []

    def create(self, parents: list[CgroupDirectory], name: str, spec: GuestSpec, processes: int) -> None:
        self._places = [parent._replace(path=f"{parent.path}/{name}") for parent in parents]
        self._record.write_text(json.dumps({"version": 1, "places": [one._asdict() for one in self._places]}))
        for place in self._places:
            os.mkdir(place.path)
        quota = spec.cpu * _PERIOD_MICROSECONDS
        self.limit_memory(spec.memory_mib)
        # Version 1 inherits both from the parent, which may swap, or wait for memory instead of killing.
        self._write("memory", ("memory.swappiness", 0), None)
        self._write("memory", ("memory.oom_control", 0), None)
        self._write("pids", ("pids.max", processes), ("pids.max", processes))
        try:
            self._write("cpu", ("cpu.cfs_quota_us", quota), ("cpu.max", f"{quota} {_PERIOD_MICROSECONDS}"))
        except OSError as error:
            if error.errno != errno.EINVAL:  # version 1 refuses a quota above the parent's, which then holds
                raise

    def limit_memory(self, memory_mib: int) -> None:
        memory = memory_mib * MIB
        self._write("memory", ("memory.limit_in_bytes", memory), ("memory.max", memory))
        with suppress(FileNotFoundError):  # a kernel that does not count swap
            self._write("memory", ("memory.memsw.limit_in_bytes", memory), ("memory.swap.max", 0))

    @property
    def places(self) -> list[CgroupDirectory]:
        return self._places

    def has(self, controller: str) -> bool:
        return self._place(controller) is not None

    @property
    def entrances(self) -> list[str]:
        """The files to write 0 to. By `tasks` a lone thread moves without waiting on a host-wide lock."""
        return [f"{place.path}/{'tasks' if place.version == 1 else 'cgroup.procs'}" for place in self._places]

    @property
    def frozen(self) -> bool:
        lines = self._read("freezer", "freezer.state", "cgroup.events").splitlines()
        return "FROZEN" in lines or "frozen 1" in lines

    async def freeze(self) -> None:
        try:
            await _until(self._try_freezing, "its processes did not freeze")
        except BaseException:
            self.thaw()
            raise

    def _try_freezing(self) -> bool:
        """Version 1 misses a process that is just entering `vfork`, and tries it again only when it is asked again."""
        self._write("freezer", ("freezer.state", "FROZEN"), ("cgroup.freeze", 1))
        return self.frozen

    def thaw(self) -> None:
        with suppress(FileNotFoundError):
            self._write("freezer", ("freezer.state", "THAWED"), ("cgroup.freeze", 0))

    def pids(self) -> list[int] | None:
        """None if it has no folder to ask. 0 stands for a process in a namespace out of sight."""
        for place in self._places[:1]:
            with suppress(OSError):
                return [pid for pid in map(int, Path(place.path, "cgroup.procs").read_text().split()) if pid]
        return None

    def oom_kills(self) -> int:
        return _field(self._read("memory", "memory.oom_control", "memory.events"), "oom_kill")

    def cpu_seconds(self) -> float:
        text = self._read("cpuacct", "cpuacct.usage", "cpu.stat")
        return int(text) / 1e9 if text.strip().isdigit() else _field(text, "usage_usec") / 1e6

    def memory_bytes(self) -> int:
        """Without the cached files that the kernel would drop first."""
        used = int(self._read("memory", "memory.usage_in_bytes", "memory.current") or 0)
        return max(used - _field(self._read("memory", "memory.stat", "memory.stat"), "inactive_file"), 0)

    def unreclaimable_bytes(self) -> int:
        """Without any cached files, which the kernel can drop when it needs the room."""
        cached = _field(self._read("memory", "memory.stat", "memory.stat"), "active_file")
        return max(self.memory_bytes() - cached, 0)

    async def remove(self) -> None:
        """With whatever still runs in it, such as a server whose start was cut short."""
        await _until(self._try_removing, "its cgroup did not empty")
        unlink_in_background(self._record)

    def _try_removing(self) -> bool:
        busy = False
        for place in self._places:
            try:
                os.rmdir(place.path)
            except FileNotFoundError:
                pass
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
                busy = True
                for pid in map(int, Path(place.path, "cgroup.procs").read_text().split()):
                    with suppress(ProcessLookupError):
                        if pid > 1:  # 0 stands for a process in a namespace out of sight
                            os.kill(pid, signal.SIGKILL)
        return not busy

    def _place(self, controller: str) -> CgroupDirectory | None:
        return next((place for place in self._places if controller in place.controllers), None)

    def _write(self, controller: str, v1: tuple[str, object], v2: tuple[str, object] | None) -> None:
        if (place := self._place(controller)) and (setting := v1 if place.version == 1 else v2):
            with open(os.open(f"{place.path}/{setting[0]}", os.O_WRONLY | os.O_TRUNC), "w") as file:
                file.write(str(setting[1]))

    def _read(self, controller: str, v1: str, v2: str) -> str:
        if place := self._place(controller):
            path = f"{place.path}/{v1 if place.version == 1 else v2}"
            with suppress(OSError), open(path, "rb", buffering=0) as file:  # it may have just been stopped
                return file.read(_FILE_BYTES).decode()
        return ""


def _field(table: str, name: str) -> int:
    return next((int(line.split()[1]) for line in table.splitlines() if line.startswith(f"{name} ")), 0)


async def _until(done: Callable[[], bool], failure: str) -> None:
    clock, pause = asyncio.get_running_loop().time, 0.001
    deadline = clock() + _SETTLE_SECONDS
    while not done():
        if clock() > deadline:
            raise DriverError(f"{failure} in {_SETTLE_SECONDS} s")
        await asyncio.sleep(pause := min(pause * 1.5, 0.1))
