"""Where this worker may make cgroups, in either version, and with which controllers."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_LIMITING = ("memory", "cpu", "pids")
_BUILT_INTO_V2 = ("freezer", "cpuacct")
_WORKER_LEAF = "worker"


class Place(NamedTuple):
    """A cgroup's folder, and the jobs that it can do, by their names in version 1."""

    path: str
    version: int
    controllers: list[str]


def find_parents(configured: str | None, proc: Path = Path("/proc/self")) -> list[Place]:
    """Each job goes to one hierarchy, and to version 1 where both could do it."""
    wanted, parents = [*_LIMITING, *_BUILT_INTO_V2], []
    for version, names, top, folder in sorted(_mounted(configured, proc)):
        with suppress(OSError):
            if version == 2 and configured is None:
                folder = _without_processes(folder, top)
            if os.access(folder, os.W_OK):
                offered = [*_enable(folder, wanted), *_BUILT_INTO_V2] if version == 2 else names
                if controllers := [name for name in wanted if name in offered]:
                    parents.append(Place(str(folder), version, controllers))
                    wanted = [name for name in wanted if name not in controllers]
    return parents


def _mounted(configured: str | None, proc: Path) -> Iterator[tuple[int, list[str], Path, Path]]:
    """For each mount: its version, its options, its top, and the folder of the cgroup to start from."""
    try:
        memberships = [line.split(":", 2)[1:] for line in (proc / "cgroup").read_text().splitlines()]
    except FileNotFoundError:
        return
    for line in os.fsdecode((proc / "mountinfo").read_bytes()).split("\n")[:-1]:
        mount, _, system = line.partition(" - ")
        kind, options = system.split(" ")[0], system.split(" ")[-1].split(",")
        root, top = map(_unescaped, mount.split(" ")[3:5])
        for names, own in memberships:
            if (kind == "cgroup" and names.split(",")[0] in options) or (kind == "cgroup2" and not names):
                path = PurePosixPath(configured or own)
                if path.is_relative_to(root) and ".." not in path.parts:
                    yield 1 if names else 2, options, Path(top), Path(top, path.relative_to(root))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), field)


def _without_processes(own: Path, top: Path) -> Path:
    """Below the root, a version 2 cgroup can limit its children only while it holds no process itself."""
    if not (own / "cgroup.type").exists():
        return own
    above = own.parent
    delegated = above.suffix in (".service", ".scope") or (above == top and (top / "cgroup.type").exists())
    if own.name == _WORKER_LEAF and delegated:
        return above
    # systemd would put a restarted service back into this cgroup, and fail while guests were below it.
    if own.suffix != ".service" and os.access(own, os.W_OK):
        members = {int(pid) for pid in (own / "cgroup.procs").read_text().split()}
        children = [child.pid for child in psutil.Process().children(recursive=True)]
        if members <= {os.getpid(), *children, 1}:  # 1 is the init of the worker's own container
            (own / _WORKER_LEAF).mkdir(exist_ok=True)
            for pid in members:
                with suppress(ProcessLookupError):
                    (own / _WORKER_LEAF / "cgroup.procs").write_text(str(pid))
    return own


def _enable(parent: Path, wanted: list[str]) -> list[str]:
    """Switch on what limits it can for the children of a version 2 cgroup, and name those that are on."""
    control = parent / "cgroup.subtree_control"
    enabled = control.read_text().split()
    available = (parent / "cgroup.controllers").read_text().split()
    missing = [name for name in wanted if name in available and name not in enabled]
    occupied = (parent / "cgroup.type").exists() and (parent / "cgroup.procs").read_text().strip()
    if missing and not occupied:
        with suppress(OSError):
            control.write_text(" ".join(f"+{name}" for name in missing))
            enabled += missing
    return enabled
