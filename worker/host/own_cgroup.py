"""Reads the CPU and memory limits that the worker itself runs under, from its cgroup and those above it."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path


def cpu_cap() -> float | None:
    """The lowest quota, in cores."""
    caps = []
    for folder in _own_cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or [
            *_numbers(folder / "cpu.cfs_quota_us"),
            *_numbers(folder / "cpu.cfs_period_us"),
        ]
        if len(quota) == 2 and quota[0] > 0:
            caps.append(quota[0] / quota[1])
    return min(caps, default=None)


def memory_cap() -> int | None:
    """The lowest limit, in bytes."""
    caps = [
        cap
        for folder in _own_cgroups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for cap in _numbers(folder / name)
    ]
    return min(caps, default=None)


def _own_cgroups(controller: str) -> Iterator[Path]:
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
