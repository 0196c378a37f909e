"""Shows a container its own cores and memory, in the files of /proc and /sys from which programs read them."""

import asyncio
import os
import re
import time
from contextlib import suppress
from functools import cache

from traforetto.worker.drivers.container.first_process.mounts import Isolation, mount_point
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.syscalls import MS_BIND, MS_NODEV, MS_NOEXEC, MS_NOSUID, MS_RDONLY

_PLAIN = MS_NOSUID | MS_NODEV | MS_NOEXEC
_REFRESH_SECONDS = 1
_MAX_BYTES = 1 << 20
_ALWAYS_ZERO = (
    "Buffers",
    "SwapCached",
    "SwapTotal",
    "SwapFree",
    "Dirty",
    "Writeback",
    "Slab",
    "SReclaimable",
)


@cache
def host_processors() -> dict[int, str]:
    """Each of the host's processors, with its part of /proc/cpuinfo."""
    with open("/proc/cpuinfo", "rb") as file:
        parts = file.read().decode(errors="replace").split("\n\n")
    return {int(found[1]): part for part in parts if (found := re.match(r"processor\s*: (\d+)", part))}


class SizeView:
    """Writes and refreshes those files. Cores keep the host's numbers, as a program may index a table by them."""

    def __init__(self, root: str, isolation: Isolation) -> None:
        self._cores = {b"cpu%d" % core for core in isolation["cores"]}
        self._total_kib = isolation["memory_mib"] * 1024
        self._timer: asyncio.Handle | None = None
        self._usage: list[int] = []
        self._limit: int | None = None
        os.sched_setaffinity(0, isolation["cores"])
        linux.mount("tmpfs", top := mount_point(root, "sys"), "tmpfs", _PLAIN, "mode=755")
        os.makedirs(f"{top}/fs/cgroup")
        self._show_cgroups(f"{top}/fs/cgroup", isolation)
        os.makedirs(f"{top}/devices/system/cpu")
        _describe_cores(f"{top}/devices/system/cpu", isolation["cores"])
        os.mkdir(f"{top}/.proc")
        self._real_stat = os.open(f"{root}/proc/stat", os.O_RDONLY)
        self._stat, self._meminfo = (
            os.open(f"{top}/.proc/{name}", os.O_WRONLY | os.O_CREAT, 0o444) for name in ("stat", "meminfo")
        )
        linux.write(f"{top}/.proc/cpuinfo", _cpuinfo(isolation["cores"]))
        self._refresh()
        linux.bind_read_only(top, top)
        for name in ("stat", "meminfo", "cpuinfo"):
            linux.mount(f"{top}/.proc/{name}", f"{root}/proc/{name}", flags=MS_BIND)

    def keep_fresh(self) -> None:
        """Refresh the files each second, for as long as the guest has a process that could read them."""
        if self._timer is None:
            wait = self._refreshed_at + _REFRESH_SECONDS - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(wait, self._tick)

    def follow_limit(self) -> None:
        """Show the new memory limit, after the worker has lowered it."""
        with suppress(OSError, ValueError):
            if self._limit is not None:
                self._total_kib = int(_read(self._limit)) // 1024
                self._refresh()

    def _tick(self) -> None:
        self._timer = None
        with suppress(OSError):
            self._refresh()
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # raises if there is no child
            self.keep_fresh()

    def _show_cgroups(self, top: str, isolation: Isolation) -> None:
        for path, version, controllers in isolation["cgroups"]:
            with suppress(OSError):
                if "memory" in controllers:
                    names = ("memory.usage_in_bytes" if version == 1 else "memory.current", "memory.stat")
                    self._usage = [os.open(f"{path}/{name}", os.O_RDONLY) for name in names]
                    self._limit = os.open(
                        f"{path}/memory.{'limit_in_bytes' if version == 1 else 'max'}", os.O_RDONLY
                    )
                if version == 2 and "memory" in controllers:
                    linux.mount(path, top, flags=MS_BIND)
                for name in {"memory", "cpu", "cpuacct"}.intersection(controllers) if version == 1 else ():
                    os.mkdir(f"{top}/{name}")
                    linux.mount(path, f"{top}/{name}", flags=MS_BIND)
        if os.path.isdir(f"{top}/memory"):
            # A JVM heeds version 1 only if this is mounted too. It is the worker's, and so is covered.
            with suppress(OSError):
                os.mkdir(f"{top}/cpuset")
                linux.mount("cgroup", f"{top}/cpuset", "cgroup", _PLAIN | MS_RDONLY, "cpuset")
            linux.mount("tmpfs", f"{top}/cpuset", "tmpfs", _PLAIN | MS_RDONLY)

    def _refresh(self) -> None:
        self._refreshed_at = time.monotonic()
        for descriptor, text in ((self._stat, self._stat_text()), (self._meminfo, self._meminfo_text())):
            os.ftruncate(descriptor, os.pwrite(descriptor, text, 0))

    def _stat_text(self) -> bytes:
        own, rest = [], []
        for line in _read(self._real_stat).splitlines():
            name = line.partition(b" ")[0]
            if name in self._cores:
                own.append(line)
            elif not name.startswith(b"cpu"):
                rest.append(b" ".join(line.split(None, 2)[:2]))
        sums = (sum(map(int, column)) for column in zip(*(line.split()[1:] for line in own), strict=True))
        return b"\n".join([b"cpu  " + b" ".join(b"%d" % total for total in sums), *own, *rest, b""])

    def _meminfo_text(self) -> bytes:
        used, kib = 0, {}
        if self._usage:
            used, words = int(_read(self._usage[0])) // 1024, _read(self._usage[1]).split()
            kib = {name: int(value) // 1024 for name, value in zip(words[::2], words[1::2], strict=True)}
        active, inactive, shared = (kib.get(name, 0) for name in (b"active_file", b"inactive_file", b"shmem"))
        free = max(self._total_kib - used, 0)
        figures = {
            "MemTotal": self._total_kib,
            "MemFree": free,
            "MemAvailable": min(free + active + inactive, self._total_kib),
            "Cached": active + inactive + shared,
            "Active": max(used - inactive, 0),
            "Inactive": inactive,
            "Shmem": shared,
            **dict.fromkeys(_ALWAYS_ZERO, 0),
        }
        return "".join(f"{name + ':':<15}{value:>9} kB\n" for name, value in figures.items()).encode()


def _read(descriptor: int) -> bytes:
    text = b""
    while len(text) < _MAX_BYTES and (more := os.pread(descriptor, 16384, len(text))):
        text += more
    return text


def _cpuinfo(cores: list[int]) -> str:
    """The text of /proc/cpuinfo, for one socket whose cores share no threads."""
    parts = []
    for index, core in enumerate(cores):
        part = host_processors().get(core, f"processor\t: {core}")
        topology = {"physical id": 0, "core id": index, "siblings": len(cores), "cpu cores": len(cores)}
        for name, value in topology.items():
            before, found, after = part.partition(f"\n{name}\t: ")
            part = f"{before}{found}{value}{after.lstrip('0123456789')}" if found else part
        parts.append(f"{part}\n\n")
    return "".join(parts)


def _describe_cores(top: str, cores: list[int]) -> None:
    def mask(members: list[int]) -> str:
        bits = sum(1 << core for core in members)
        return ",".join(
            f"{bits >> shift & 0xFFFFFFFF:08x}" for shift in range(max(cores) // 32 * 32, -1, -32)
        )

    listed = ",".join(map(str, cores))
    files = {"online": listed, "present": listed, "possible": f"0-{max(host_processors(), default=0)}"}
    with suppress(OSError), open("/sys/devices/system/cpu/possible", "rb") as file:
        files["possible"] = file.read().decode().strip()
    for index, core in enumerate(cores):
        os.mkdir(f"{top}/cpu{core}")
        os.mkdir(f"{top}/cpu{core}/topology")
        topology = {
            "core_id": index,
            "physical_package_id": 0,
            "thread_siblings": mask([core]),
            "thread_siblings_list": core,
            "core_siblings": mask(cores),
            "core_siblings_list": listed,
        }
        files |= {f"cpu{core}/topology/{name}": str(value) for name, value in topology.items()}
    for name, text in files.items():
        linux.write(f"{top}/{name}", f"{text}\n")
