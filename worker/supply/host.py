"""What this machine can offer."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from traforetto.common.fleet import Sizing, Usage, usage_of
from traforetto.common.limits import MIB
from traforetto.worker.drivers.base import Traits
from traforetto.worker.settings import HostSettings

_MACOS_GUEST_LIMIT = 2  # Apple's hypervisor runs no more macOS guests than this


def offered_capacity(settings: HostSettings) -> Usage:
    cores = settings.cpu_cores or host_cores()
    memory_mib = settings.memory_mib or host_memory_mib()
    live = settings.max_live_sandboxes or (_MACOS_GUEST_LIMIT if sys.platform == "darwin" else cores)
    return Usage(cores, memory_mib, live)


def sizing_for(settings: HostSettings, total: Usage, traits: Traits) -> Sizing:
    """A VM keeps all the memory that it has once touched, so only the others share."""
    mib_per_cpu = settings.memory_mib_per_cpu or usage_of(1, total).memory_mib
    return Sizing(mib_per_cpu, 1 if traits.own_kernel else settings.memory_overcommit)


def host_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else psutil.cpu_count() or 1
    for folder in _own_cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0] > 0:
            cores = min(cores, max(1, math.floor(quota[0] / quota[1])))
    return cores


def host_memory_mib() -> int:
    caps = [
        cap
        for folder in _own_cgroups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for cap in _numbers(folder / name)
    ]
    return min([int(psutil.virtual_memory().total), *caps]) // MIB


def _own_cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, in either version of the hierarchy."""
    with suppress(FileNotFoundError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for level in (Path(path), *Path(path).parents):
                    yield Path("/sys/fs/cgroup", controllers, level.relative_to("/"))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
