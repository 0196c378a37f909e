"""What this host lets containers have, and what to tell an operator where it falls short."""

import shutil
from pathlib import Path

from traforetto.worker.drivers.container import enter, seccomp, skopeo
from traforetto.worker.drivers.container.hierarchies import Place

NO_ISOLATION = "or, with no isolation at all: traforetto dev --default-virtualization process"
_UNUSED_UID = 1_900_000_000  # in the range that systemd leaves unassigned
_NOBODY = 65534
_DELEGATE = (
    "run the worker in a cgroup delegated to it (systemd-run --scope -p Delegate=yes, with --user "
    "unless root), or name one in container_cgroup"
)


def shortfalls(parents: list[Place], disk_mib: int) -> list[str]:
    controllers = {name for parent in parents for name in parent.controllers}
    if enter.counts_processes_by_namespace():
        controllers.add("pids")  # RLIMIT_NPROC does that job
    limits = {"memory": "memory", "cpu": "CPU", "pids": "processes"}
    found = []
    if unlimited := [word for name, word in limits.items() if name not in controllers]:
        found.append(f"nothing limits a container's {' or '.join(unlimited)}: {_DELEGATE}")
    if not seccomp.supported():
        found.append("containers have no seccomp filter: there is one only for x86_64 and aarch64")
    found.append(
        f"the disk budget of {disk_mib:,} MiB a container is soft, and a quick writer overshoots it: "
        "keep the state folder on a file system of its own"
    )
    if shutil.which("skopeo") is None:
        found.append(skopeo.MISSING)
    return found


def default_host_id() -> int:
    """A root that is itself in a user namespace has only a few ids to give out."""
    try:
        ranges = [
            list(map(int, line.split())) for line in Path("/proc/self/uid_map").read_text().splitlines()
        ]
    except FileNotFoundError:
        return _NOBODY
    return _UNUSED_UID if any(first <= _UNUSED_UID < first + count for first, _, count in ranges) else _NOBODY


def fix_for(failure: str) -> str:
    for setting, blocking, allowing in (
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel.unprivileged_userns_clone", "0", "1"),
        ("user.max_user_namespaces", "0", "15000"),
    ):
        path = Path("/proc/sys", *setting.split("."))
        if path.exists() and path.read_text().strip() == blocking:
            return f"allow user namespaces: sudo sysctl -w {setting}={allowing}; {NO_ISOLATION}"
    if "overlay" in failure:
        return "use Linux 5.12 or later, and a --state-dir on a local file system such as ext4 or xfs"
    return f"allow user namespaces (in Docker: --privileged), {NO_ISOLATION}"
