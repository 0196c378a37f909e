"""Turns a fork of the zygote into a container's first process: it joins its cgroup, makes its namespaces, mounts its
root, and then gives up its rights.
"""

import fcntl
import os
import re
import resource
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from traforetto.worker.agent.relay import netlink, plan
from traforetto.worker.agent.relay.sockets import Sockets
from traforetto.worker.agent.server.shells import CommandLimits
from traforetto.worker.drivers.container import ids
from traforetto.worker.drivers.container.first_process import mounts, seccomp
from traforetto.worker.drivers.container.first_process.mounts import Isolation
from traforetto.worker.drivers.container.first_process.size_view import SizeView
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.as_owner import FIRST_SUBORDINATE, GUEST_IDS, become_owner

_ABOUT_THE_HOST = ("cmdline", "keys", "key-users", "sched_debug", "timer_list")
_KINDS = linux.CLONE_NEWNET | linux.CLONE_NEWUTS | linux.CLONE_NEWCGROUP
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_MIB = 1024 * 1024
SPARE_PROCESSES = 64  # beyond the guest's limit, so that the worker can still signal or inspect its commands
# chown, dac_override, fowner, fsetid, kill, setgid, setuid, setpcap, net_bind_service, sys_chroot and setfcap
ROOT_CAPABILITIES = sum(1 << number for number in (0, 1, 3, 4, 5, 6, 7, 8, 10, 18, 31))
# Nobody may trace a process that has a capability which they lack. This one, wake_alarm, does nothing here.
_SERVER_CAPABILITIES = ROOT_CAPABILITIES | 1 << 35


def prepare_zygote() -> None:
    """Give an ordinary user's zygote its subordinate ids, rights over its guests, and a read-only interpreter."""
    if os.geteuid() != 0:
        interpreter = os.path.realpath(sys.executable)
        changeable = os.stat(interpreter).st_uid == os.geteuid() or os.access(interpreter, os.W_OK)
        become_owner(linux.CLONE_NEWNS)
        # Only then, since a mount inside /usr would keep it from being an overlay's layer.
        if changeable:
            linux.bind_read_only(interpreter, interpreter)


def enter(
    isolation: Isolation, report_pid: Callable[[int], None]
) -> tuple[CommandLimits, SizeView, Sockets | None, str | None]:
    """Make the container. This returns in a child, its first process. The caller reports that pid, and exits."""
    for entrance in isolation["cgroup_entrances"]:
        linux.write(entrance, "0")
    os.chdir(isolation["base"])
    mounts.mount_disk(isolation)
    with (_single_account if isolation["scheme"] == "single" else _range_of_ids)(isolation, report_pid):
        socket.sethostname("sandbox")
        sockets, network_failure = _raise_network()
        _lower(resource.RLIMIT_CORE, 0)  # a dump may be piped to a program on the host
        limits = CommandLimits(_limit_processes(isolation))
        linux.blank_command_line()
    root = mounts.mount_root(isolation)
    view = SizeView(root, isolation)
    linux.pivot_into(root)
    if not os.path.lexists("/etc/resolv.conf"):  # a stored image that has no `config` may lack it too
        with suppress(OSError):
            linux.write("/etc/resolv.conf", plan.RESOLV_CONF)
    _seal(isolation)
    return limits, view, sockets, network_failure


def counts_processes_by_namespace() -> bool:
    """Whether RLIMIT_NPROC limits one guest. Before Linux 5.14 it counted all guests' processes together."""
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14)


def _seal(isolation: Isolation) -> None:
    linux.write("/proc/sys/user/max_user_namespaces", "0")
    linux.bind_read_only("/proc/sys", "/proc/sys")
    for name in _ABOUT_THE_HOST:
        with suppress(FileNotFoundError):
            linux.mount("/dev/null", f"/proc/{name}", flags=linux.MS_BIND)
    single = isolation["scheme"] == "single"
    if seccomp.supported():
        fakes_chown = single and isolation["guest_id"] == 0
        has_quota = any("cpu" in controllers for _, _, controllers in isolation["cgroups"])
        linux.install_filter(seccomp.program(os.uname().machine, fakes_chown, not has_quota))
        if isolation["disk_image"] is None:
            linux.install_filter(seccomp.allocation_limit(os.uname().machine, isolation["disk_mib"] * _MIB))
    if single:
        linux.keep_capabilities(0, 0)
        linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    else:
        linux.keep_capabilities(_SERVER_CAPABILITIES, ROOT_CAPABILITIES)
    linux.prctl(linux.PR_SET_DUMPABLE, 0)


@contextmanager
def _single_account(isolation: Isolation, report_pid: Callable[[int], None]) -> Iterator[None]:
    if (host_id := isolation["host_id"]) is not None:
        mounts.hide_own_files(isolation)
        _become(host_id)
        linux.prctl(linux.PR_SET_DUMPABLE, 1)  # or it could not write its own uid_map
    linux.unshare_as(0, 0, linux.CLONE_NEWIPC)
    mounts.limit_system_v(isolation["memory_mib"])
    linux.unshare_as(
        isolation["guest_id"], isolation["guest_id"], _KINDS | linux.CLONE_NEWNS | linux.CLONE_NEWPID
    )
    if child := os.fork():
        report_pid(child)
        os._exit(0)
    _mount_own_proc()
    yield


@contextmanager
def _range_of_ids(isolation: Isolation, report_pid: Callable[[int], None]) -> Iterator[None]:
    """Enter namespaces with many accounts. The parent writes the child's id maps, and mounts while the block runs."""
    mounts.give_layers(isolation)
    first_id = FIRST_SUBORDINATE
    if own := isolation["scheme"] == "own":
        first_id, claim = ids.claim_range()
        claim.detach()
        _limit_processes(isolation)  # a namespace's users together get what its maker had
    linux.unshare(linux.CLONE_NEWNS | linux.CLONE_NEWPID)
    (inner, outer), outer_proc = socket.socketpair(), os.open("/proc", os.O_PATH)
    if child := os.fork():
        inner.close()
        if outer.recv(1):
            for table in ("uid_map", "gid_map"):
                mapping = f"0 {first_id} {GUEST_IDS}".encode()
                os.write(os.open(f"{child}/{table}", os.O_WRONLY, dir_fd=outer_proc), mapping)
            outer.send(b"!")
            if own:
                namespace = os.open(f"{child}/ns/user", os.O_RDONLY, dir_fd=outer_proc)
                mounts.mount_mapped_root(isolation, namespace, first_id)
            outer.send(b"!")
            report_pid(child)
        os._exit(0)
    outer.close()
    os.close(outer_proc)
    _mount_own_proc()
    # The kernel counts allowances, such as inotify's, against the user who made the namespace.
    _become(first_id)
    linux.unshare(linux.CLONE_NEWUSER)
    with inner:
        inner.send(b"!")
        if not inner.recv(1):
            os._exit(0)
        linux.unshare(_KINDS | linux.CLONE_NEWIPC)
        mounts.limit_system_v(isolation["memory_mib"])
        yield
        if not inner.recv(1):
            os._exit(0)
    linux.unshare(linux.CLONE_NEWNS)


def _mount_own_proc() -> None:
    linux.mount("", "/", flags=linux.MS_REC | linux.MS_PRIVATE)
    linux.mount("proc", "/proc", "proc", linux.MS_NOSUID | linux.MS_NODEV | linux.MS_NOEXEC)


def _raise_network() -> tuple[Sockets | None, str | None]:
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    linux.write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    try:
        sockets = Sockets()
        netlink.redirect(netlink.rules_for())
        netlink.route_all_to_loopback()
    except OSError as error:
        return None, error.strerror
    return sockets, None


def _become(host_id: int) -> None:
    os.setgroups([])
    os.setresgid(host_id, host_id, host_id)
    os.setresuid(host_id, host_id, host_id)


def _limit_processes(isolation: Isolation) -> int | None:
    if not counts_processes_by_namespace():
        return None
    _lower(resource.RLIMIT_NPROC, isolation["processes"] + SPARE_PROCESSES)
    return isolation["processes"]


def _lower(limit: int, value: int) -> None:
    hard = resource.getrlimit(limit)[1]
    value = value if hard == resource.RLIM_INFINITY else min(value, hard)
    resource.setrlimit(limit, (value, value))
