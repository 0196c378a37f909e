"""Finds the strongest isolation that containers can have on this host, and tells an operator what is missing."""

import asyncio
import os
import shutil
import sys
from collections.abc import Awaitable, Callable
from itertools import product
from pathlib import Path

from traforetto.common.api.ids import new_id
from traforetto.worker.drivers.base import Driver, GuestSpec, MissingIsolation, Probe
from traforetto.worker.drivers.container.cgroups.hierarchies import CgroupDirectory, find_parents
from traforetto.worker.drivers.container.first_process import enter, seccomp
from traforetto.worker.drivers.container.ids import Owners, Scheme
from traforetto.worker.drivers.container.images import skopeo
from traforetto.worker.drivers.container.programs import host_image
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.errors import DriverError

_PROBE_SECONDS = 30
_NO_ISOLATION = "or, with no isolation at all: traforetto dev --default-virtualization process"
_ONE_ACCOUNT = (
    "containers have one account, so sudo, su, useradd and an exec's user do not work, nor do packages such as "
    "postgresql, and all share the kernel's allowances"
)
_SHARED_IDS = (
    "containers share this user's subordinate ids, and so the kernel's allowances, such as inotify's: "
    "a root worker gives each its own"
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
_GET_CGROUPS = _CGROUP_FOR_ROOT if os.geteuid() == 0 else _CGROUP_FOR_A_USER
NETWORK_WARNING = (
    "only programs that heed HTTP_PROXY have a network, since nftables refused a redirect ({}): "
    "sudo modprobe -a nft_chain_nat nft_redir"
)
SOFT_DISK_WARNING = (
    "the disk budget of {:,} MiB a container is soft, and a quick writer overshoots it ({}): "
    "keep the state folder on a file system of its own"
)


def obstacle(folder: Path) -> Probe | None:
    if sys.platform != "linux":
        return Probe(False, "containers need Linux namespaces", f"install tart or qemu, {_NO_ISOLATION}")
    if any(folder.resolve().is_relative_to(f"/{share}") for share in host_image.shares()):
        return Probe(False, "guests could read a state folder there", "choose a --state-dir outside /usr")
    return None


async def choose_isolation(
    settings: ContainerSettings,
    candidates: list[Owners],
    attempt: Callable[[list[CgroupDirectory], Owners], Awaitable[str | None]],
) -> Probe:
    """Call `attempt` with ever weaker choices of cgroups and ids, until it returns no failure."""
    found, failures = await asyncio.to_thread(find_parents, settings.container_cgroup), {}
    for parents, owners in product([found, []] if found else [[]], candidates):
        if (failure := await attempt(parents, owners)) is None:
            break
        failures[bool(parents), owners.scheme] = failure
    else:
        failure = failures[False, "single"]
        return Probe(False, f"a trial container did not start: {failure}", _fix_for(failure))
    warnings = []
    if failure := failures.get((True, "single")):
        warnings.append(f"a trial container did not start in a cgroup: {failure}")
    failure = failures.get((bool(parents), candidates[0].scheme))
    warnings += _about_accounts(owners.scheme, settings.container_uid, failure)
    unlimited = _unlimited(parents, owners.scheme)
    if unlimited:
        warnings.append(f"nothing limits a container's {' or '.join(unlimited)}: {_GET_CGROUPS}")
    if not seccomp.supported():
        warnings.append("containers have no seccomp filter: there is one only for x86_64 and aarch64")
    if shutil.which("skopeo") is None:
        warnings.append(skopeo.MISSING)
    detail = "Linux namespaces on a copy-on-write root"
    missing = tuple(_missing_isolation(settings, unlimited, owners.scheme))
    return Probe(True, detail, warnings=tuple(warnings), default_image="host", missing_walls=missing)


async def start_trial(driver: Driver) -> str | None:
    """Start and destroy a container. Returns why it did not start, if it did not."""
    guest_id = new_id("probe")
    try:
        # Not under the deadline: a busy machine builds it slowly, and the next trial isolates less.
        version = await driver.resolve("host")
        spec = GuestSpec(
            guest_id=guest_id,
            virtualization="container",
            image="host",
            image_version=version,
            cpu=1,
            memory_mib=128,
        )
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                await driver.start(spec)
        finally:
            await driver.destroy(guest_id)
    except (DriverError, OSError) as error:
        return str(error) or f"it took over {_PROBE_SECONDS} s"
    return None


def _about_accounts(scheme: Scheme, container_uid: int | None, failure: str | None) -> list[str]:
    """Warnings about this scheme of ids. `failure` is why a trial with a range of ids did not start."""
    if scheme != "single":
        found = [] if host_image.setpriv() else ["the image host has no sudo: install util-linux's setpriv"]
        return [*found, _SHARED_IDS] if scheme == "subordinate" else found
    if os.geteuid() != 0:
        fix = "see that newuidmap works, which NoNewPrivileges prevents" if failure else _SUBORDINATE_IDS
    elif container_uid is not None:
        fix = "unset container_uid"
    elif failure:
        fix = "use Linux 5.19 or later, and a --state-dir on ext4, xfs or btrfs"
    else:
        fix = "run the worker outside any user namespace"
    return [f"{_ONE_ACCOUNT}: {fix}" + (f" (a trial with more failed: {failure})" if failure else "")]


def _missing_isolation(
    settings: ContainerSettings, unlimited: list[str], scheme: Scheme
) -> list[MissingIsolation]:
    """What guests would lack here that a production worker needs, unless its operator has allowed it."""
    found = []
    unlimited = [word for word in unlimited if word != "processes"]
    if unlimited and not settings.container_allow_unlimited:
        fix = f"{_GET_CGROUPS}; or, for code that you trust, set container_allow_unlimited"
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


def _fix_for(failure: str) -> str:
    for setting, blocking, allowing in (
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel.unprivileged_userns_clone", "0", "1"),
        ("user.max_user_namespaces", "0", "15000"),
    ):
        path = Path("/proc/sys", *setting.split("."))
        if path.exists() and path.read_text().strip() == blocking:
            return f"allow user namespaces: sudo sysctl -w {setting}={allowing}; {_NO_ISOLATION}"
    if "overlay" in failure:
        return "use Linux 5.12 or later, and a --state-dir on a local file system such as ext4 or xfs"
    return f"allow user namespaces (in Docker: --privileged), {_NO_ISOLATION}"
