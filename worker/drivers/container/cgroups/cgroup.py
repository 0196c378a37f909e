"""One container's cgroup, in version 1 or 2: its limits, its freezer and its counters. Also its cores."""

import errno
import json
import os
import signal
from collections import Counter
from contextlib import suppress
from pathlib import Path

from traforetto.common.api.limits import MIB
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.container.cgroups.hierarchies import CgroupDirectory
from traforetto.worker.errors import DriverError
from traforetto.worker.host.freeing import unlink_in_background
from traforetto.worker.host.pid_file import poll_until

_PERIOD_MICROSECONDS = 100_000
_SETTLE_SECONDS = 20
_FILE_BYTES = 16384


class Cgroup:
    """A guest's cgroup. Its folders are recorded before they are made, since a later worker may use other parents."""

    def __init__(self, record: Path) -> None:
        self._record = record
        try:
            self.folders = [CgroupDirectory(**folder) for folder in json.loads(record.read_bytes())["places"]]
        except (FileNotFoundError, ValueError):
            self.folders = []

    def create(self, parents: list[CgroupDirectory], name: str, spec: GuestSpec, processes: int) -> None:
        self.folders = [parent._replace(path=f"{parent.path}/{name}") for parent in parents]
        record = {"version": 1, "places": [one._asdict() for one in self.folders]}
        self._record.write_text(json.dumps(record))
        for folder in self.folders:
            os.mkdir(folder.path)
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

    def has(self, controller: str) -> bool:
        return self._folder_for(controller) is not None

    @property
    def entrances(self) -> list[str]:
        """The files that a process writes 0 to, to join. By `tasks` it does not wait for a host-wide lock."""
        return [
            f"{folder.path}/{'tasks' if folder.version == 1 else 'cgroup.procs'}" for folder in self.folders
        ]

    @property
    def frozen(self) -> bool:
        lines = self._read("freezer", "freezer.state", "cgroup.events").splitlines()
        return "FROZEN" in lines or "frozen 1" in lines

    async def freeze(self) -> None:
        try:
            if not await poll_until(self._try_freezing, _SETTLE_SECONDS):
                raise DriverError(f"its processes did not freeze in {_SETTLE_SECONDS} s")
        except BaseException:
            self.thaw()
            raise

    def _try_freezing(self) -> bool:
        """Ask for a freeze, again each time: version 1 misses a process that is just entering `vfork`."""
        self._write("freezer", ("freezer.state", "FROZEN"), ("cgroup.freeze", 1))
        return self.frozen

    def thaw(self) -> None:
        with suppress(FileNotFoundError):
            self._write("freezer", ("freezer.state", "THAWED"), ("cgroup.freeze", 0))

    def pids(self) -> set[int] | None:
        """Its processes, or None if the guest has no cgroup."""
        for folder in self.folders[:1]:
            with suppress(OSError):
                return _pids_in(folder)
        return None

    def oom_kills(self) -> int:
        return _field(self._read("memory", "memory.oom_control", "memory.events"), "oom_kill")

    def cpu_seconds(self) -> float:
        text = self._read("cpuacct", "cpuacct.usage", "cpu.stat")
        return int(text) / 1e9 if text.strip().isdigit() else _field(text, "usage_usec") / 1e6

    def memory_bytes(self) -> int:
        """The memory in use, without the cached files that the kernel would drop first."""
        used = int(self._read("memory", "memory.usage_in_bytes", "memory.current") or 0)
        return max(used - _field(self._read("memory", "memory.stat", "memory.stat"), "inactive_file"), 0)

    def unreclaimable_bytes(self) -> int:
        """The memory in use, without any cached files."""
        cached = _field(self._read("memory", "memory.stat", "memory.stat"), "active_file")
        return max(self.memory_bytes() - cached, 0)

    async def remove(self) -> None:
        """Remove it, and kill whatever still runs in it, such as a server whose start was cut short."""
        if not await poll_until(self._try_removing, _SETTLE_SECONDS):
            raise DriverError(f"its cgroup did not empty in {_SETTLE_SECONDS} s")
        unlink_in_background(self._record)

    def _try_removing(self) -> bool:
        busy = False
        for folder in self.folders:
            try:
                os.rmdir(folder.path)
            except FileNotFoundError:
                pass
            except OSError as error:
                if error.errno != errno.EBUSY:
                    raise
                busy = True
                for pid in _pids_in(folder) - {1}:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)
        return not busy

    def _folder_for(self, controller: str) -> CgroupDirectory | None:
        return next((folder for folder in self.folders if controller in folder.controllers), None)

    def _write(self, controller: str, v1: tuple[str, object], v2: tuple[str, object] | None) -> None:
        if (folder := self._folder_for(controller)) and (setting := v1 if folder.version == 1 else v2):
            with open(os.open(f"{folder.path}/{setting[0]}", os.O_WRONLY | os.O_TRUNC), "w") as file:
                file.write(str(setting[1]))

    def _read(self, controller: str, v1: str, v2: str) -> str:
        if folder := self._folder_for(controller):
            path = f"{folder.path}/{v1 if folder.version == 1 else v2}"
            with suppress(OSError), open(path, "rb", buffering=0) as file:  # it may have just been stopped
                return file.read(_FILE_BYTES).decode()
        return ""


class CoreAllocator:
    """Chooses which of the host's cores each guest runs on. Programs count cores by affinity, not by a quota."""

    def __init__(self) -> None:
        self.given: dict[str, list[int]] = {}  # by guest
        self._turn = int.from_bytes(os.urandom(2))  # so that workers on one host do not all begin alike

    def give(self, guest_id: str, count: int) -> list[int]:
        """Give a guest the cores with the fewest guests, taking turns among equals."""
        cores = sorted(os.sched_getaffinity(0))
        start = self._turn % len(cores)
        self._turn += count
        guests_on = Counter(core for given in self.given.values() for core in given)
        self.given[guest_id] = sorted(
            sorted(cores[start:] + cores[:start], key=guests_on.__getitem__)[:count]
        )
        return self.given[guest_id]


def _pids_in(folder: CgroupDirectory) -> set[int]:
    # 0 stands for a process in a namespace out of sight.
    return set(map(int, Path(folder.path, "cgroup.procs").read_text().split())) - {0}


def _field(table: str, name: str) -> int:
    return next((int(line.split()[1]) for line in table.splitlines() if line.startswith(f"{name} ")), 0)
