"""Finds the parent cgroups, of version 1 or 2, in which this worker may make a cgroup for each container."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from traforetto.worker.drivers.container.cgroups import systemd_scope
from traforetto.worker.host import own_cgroup

_LIMITING = ("memory", "cpu", "pids")
_BUILT_INTO_V2 = ("freezer", "cpuacct")
_WORKER_LEAF = "worker"
_WITHOUT_SYSTEMD = "traforetto"
_VISITOR_SECONDS = 3


class CgroupDirectory(NamedTuple):
    """A cgroup's folder, and its controllers by their names in version 1."""

    path: str
    version: int
    controllers: list[str]


def find_parents(configured: str | None, proc: Path = Path("/proc/self")) -> list[CgroupDirectory]:
    """Choose a parent for each controller, in version 1 where both have it. This may take seconds."""
    wanted, parents = [*_LIMITING, *_BUILT_INTO_V2], []
    for version, names, top, folder in sorted(_mounted(configured, proc)):
        with suppress(OSError):
            if version == 2 and configured is None and "memory" in wanted:
                folder = _without_processes(folder, top)
            if os.access(folder, os.W_OK):
                offered = [*_enable(folder, wanted), *_BUILT_INTO_V2] if version == 2 else names
                if controllers := [name for name in wanted if name in offered]:
                    parents.append(CgroupDirectory(str(folder), version, controllers))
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
    """A version 2 cgroup that may limit its children, which below the root it can only while it holds no process.

    Where none can be had this gives the worker's own, in which guests can still be frozen and measured.
    """
    above, in_container = own.parent, (top / "cgroup.type").exists()
    if own.name == _WORKER_LEAF and (
        above.suffix in (".service", ".scope") or (above == top and in_container)
    ):
        return above
    if "memory" not in (top / "cgroup.controllers").read_text().split():
        return own
    under_systemd = systemd_scope.systemd_is_here()
    if under_systemd and (scope := systemd_scope.delegated_scope()) is not None:
        _step_down(folder := top / scope.lstrip("/"))
        return folder
    if not (own / "cgroup.type").exists() or not os.access(own, os.W_OK):
        return own
    # systemd would put a restarted service back into this cgroup, and fail while guests were below it.
    if own.suffix != ".service" and _step_down(own, _VISITOR_SECONDS if os.getppid() <= 1 else 0):
        return own
    # With no systemd the host's tree is root's to arrange, unless that would take guests out from under a limit.
    limited = own_cgroup.memory_cap() is not None or own_cgroup.cpu_cap() is not None
    if not (under_systemd or in_container or limited) and os.access(top, os.W_OK):
        _enable(top, list(_LIMITING))
        (top / _WITHOUT_SYSTEMD).mkdir(exist_ok=True)
        return top / _WITHOUT_SYSTEMD
    return own


def _step_down(cgroup: Path, patience_seconds: float = 0) -> bool:
    """Moves a cgroup's processes into a leaf below it, if all are the worker's own.

    A container's health check is a stranger that soon leaves, which is what the patience is for.
    """
    deadline, moved = time.monotonic() + patience_seconds, set[int]()
    # It looks again, as a process that is not yet moved may have started another.
    while members := {int(pid) for pid in (cgroup / "cgroup.procs").read_text().split()} - moved:
        ours = {os.getpid(), *(child.pid for child in psutil.Process().children(recursive=True))}
        ours.add(1)  # the init of the worker's own container
        if any(pid == 0 or psutil.pid_exists(pid) for pid in members - ours):  # 0 is one out of sight
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.05)
            continue
        (cgroup / _WORKER_LEAF).mkdir(exist_ok=True)
        for pid in members & ours:
            with suppress(ProcessLookupError):
                (cgroup / _WORKER_LEAF / "cgroup.procs").write_text(str(pid))
        moved |= members
    return True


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
