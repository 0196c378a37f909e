"""What this host lets containers have, and what to tell an operator where it falls short."""

import os
import shutil
from pathlib import Path

from traforetto.worker.drivers.base import MissingIsolation
from traforetto.worker.drivers.container import enter, host_image, seccomp, skopeo
from traforetto.worker.drivers.container.hierarchies import CgroupDirectory
from traforetto.worker.drivers.container.ids import Scheme
from traforetto.worker.drivers.container.settings import ContainerSettings

NO_ISOLATION = "or, with no isolation at all: traforetto dev --default-virtualization process"
_ONE_ACCOUNT = (
    "containers have one account, so sudo, su, useradd and an exec's user do not work, nor do packages such as "
    "postgresql, and all share the kernel's allowances"
)
_SUBORDINATE_IDS = (
    "install the package uidmap, and give this user 65,536 subordinate ids: "
    'sudo usermod --add-subuids 1000000-1065535 --add-subgids 1000000-1065535 "$USER"'
)
_CGROUP_FOR_ROOT = (
    "under systemd, see that D-Bus runs; in Docker, make the worker the command of a --privileged container; "
    "or name a cgroup with the memory and cpu controllers in container_cgroup"
)
_CGROUP_FOR_A_USER = (
    "under cgroup version 2, install dbus-user-session and start this user's systemd, with "
    'sudo loginctl enable-linger "$USER"; or run the worker as root'
)


def about_accounts(scheme: Scheme, container_uid: int | None, failure: str | None) -> list[str]:
    """`failure` is why a trial with a range of ids did not start."""
    if scheme != "single":
        no_sudo = ["the image host has no sudo: install util-linux's setpriv"] * (
            host_image.setpriv() is None
        )
        sharing = (
            "containers share this user's subordinate ids, and so the kernel's allowances, such as inotify's"
        )
        return no_sudo + [f"{sharing}: a root worker gives each its own"] * (scheme == "subordinate")
    if os.geteuid() != 0:
        fix = "see that newuidmap works, which NoNewPrivileges prevents" if failure else _SUBORDINATE_IDS
    elif container_uid is not None:
        fix = "unset container_uid"
    elif failure:
        fix = "use Linux 5.19 or later, and a --state-dir on ext4, xfs or btrfs"
    else:
        fix = "run the worker outside any user namespace"
    return [f"{_ONE_ACCOUNT}: {fix}" + (f" (a trial with more failed: {failure})" if failure else "")]


def about_network(failure: str | None) -> list[str]:
    if failure is None:
        return []
    return [
        f"only programs that heed HTTP_PROXY have a network, since nftables refused a redirect ({failure}): "
        "sudo modprobe -a nft_chain_nat nft_redir"
    ]


def about_disks(disk_mib: int, failure: str | None) -> list[str]:
    """`failure` is why containers cannot have file systems of their own."""
    if failure is None:
        return []
    return [
        f"the disk budget of {disk_mib:,} MiB a container is soft, and a quick writer overshoots it ({failure}): "
        "keep the state folder on a file system of its own"
    ]


def missing_walls(
    settings: ContainerSettings, parents: list[CgroupDirectory], scheme: Scheme
) -> list[MissingIsolation]:
    """What guests would lack here that a production worker needs, unless its operator has allowed it."""
    found = []
    unlimited = [word for word in _unlimited(parents, scheme) if word != "processes"]
    if unlimited and not settings.container_allow_unlimited:
        fix = f"{_how_to_get_cgroups()}; or, for code that you trust, set container_allow_unlimited"
        found.append(MissingIsolation(f"nothing limits a container's {' or '.join(unlimited)}", fix))
    if scheme == "single" and os.geteuid() != 0 and not settings.container_allow_worker_account:
        problem = "containers run as the worker's own user, and may read private files that it has under /usr"
        fix = f"{_SUBORDINATE_IDS}; or run the worker as root; or set container_allow_worker_account"
        found.append(MissingIsolation(problem, fix))
    return found


def _unlimited(parents: list[CgroupDirectory], scheme: Scheme) -> list[str]:
    controllers = {name for parent in parents for name in parent.controllers}
    if enter.counts_processes_by_namespace() and scheme != "subordinate":
        controllers.add("pids")  # RLIMIT_NPROC does that job, but under `subordinate` only for each account
    if seccomp.supported():
        controllers.add("cpu")  # a guest with no quota cannot leave its cores
    limits = {"memory": "memory", "cpu": "CPU", "pids": "processes"}
    return [word for name, word in limits.items() if name not in controllers]


def _how_to_get_cgroups() -> str:
    return _CGROUP_FOR_ROOT if os.geteuid() == 0 else _CGROUP_FOR_A_USER


def shortfalls(parents: list[CgroupDirectory], scheme: Scheme) -> list[str]:
    found = []
    if unlimited := _unlimited(parents, scheme):
        found.append(f"nothing limits a container's {' or '.join(unlimited)}: {_how_to_get_cgroups()}")
    if not seccomp.supported():
        found.append("containers have no seccomp filter: there is one only for x86_64 and aarch64")
    if shutil.which("skopeo") is None:
        found.append(skopeo.MISSING)
    return found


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
