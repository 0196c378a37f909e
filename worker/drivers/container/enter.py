"""Turns a fork of the zygote into the first process of a container."""

import fcntl
import os
import re
import resource
import socket
import struct
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from traforetto.worker.drivers.as_owner import FIRST_SUBORDINATE, GUEST_IDS, become_owner, subordinate_ids
from traforetto.worker.drivers.container import ids, mounts, seccomp, size_view
from traforetto.worker.drivers.container import syscalls as linux
from traforetto.worker.drivers.container.isolation import Isolation
from traforetto.worker.drivers.container.size_view import SizeView
from traforetto.worker.drivers.guest_network import netlink, plan
from traforetto.worker.drivers.guest_network.sockets import Sockets
from traforetto.worker.drivers.guest_server.shells import Limits

_ABOUT_THE_HOST = ("cmdline", "keys", "key-users", "sched_debug", "timer_list")
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_MIB = 1024 * 1024
SPARE_PROCESSES = 64  # for the commands that end or inspect the others
# chown, dac_override, fowner, fsetid, kill, setgid, setuid, setpcap, net_bind_service, sys_chroot and setfcap
ROOT_CAPABILITIES = sum(1 << number for number in (0, 1, 3, 4, 5, 6, 7, 8, 10, 18, 31))
# Nobody may trace a process that has a capability which they lack. This one, wake_alarm, does nothing here.
_SERVER_CAPABILITIES = ROOT_CAPABILITIES | 1 << 35
_redirect_rules = cache(netlink.rules_for)


@dataclass(frozen=True)
class Inside:
    view: SizeView
    sockets: Sockets | None
    network_failure: str | None


def preload() -> None:
    """Work that is the same for every guest, done once in the zygote."""
    counts_processes_by_namespace()
    if sys.platform == "linux":
        _redirect_rules()
        size_view.host_facts()
    for fakes_chown in (False, True) if seccomp.supported() else ():
        seccomp.program(os.uname().machine, fakes_chown)


def prepare_zygote() -> None:
    """An ordinary user's gets its subordinate ids, and an interpreter that is read-only."""
    interpreter = os.path.realpath(sys.executable)
    exposed = os.stat(interpreter).st_uid == os.geteuid() or os.access(interpreter, os.W_OK)
    if os.geteuid() != 0 and (exposed or subordinate_ids()):
        become_owner(linux.CLONE_NEWNS)
        linux.bind_read_only(interpreter, interpreter)


def new_namespaces(isolation: Isolation) -> Limits:
    """The caller's next child is the first process in them."""
    for entrance in isolation["cgroup_entrances"]:
        linux.write(entrance, "0")
    os.chdir(isolation["base"])
    over_budget = os.open(isolation["over_budget"], os.O_RDONLY)
    if isolation["scheme"] == "single":
        if (host_id := isolation["host_id"]) is not None:
            _become(host_id)
            linux.prctl(linux.PR_SET_DUMPABLE, 1)  # or it could not write its own uid_map
        linux.unshare_as(0, 0)
    else:
        _enter_range(isolation)
    # System V memory outlives its processes, so no kill would free it. Only a root may set its limit.
    linux.unshare(linux.CLONE_NEWIPC)
    with suppress(OSError):  # before Linux 5.19, only the host's root
        pages = isolation["memory_mib"] * _MIB // 4 // resource.getpagesize()
        linux.write("/proc/sys/kernel/shmall", str(pages))
    kinds = (
        linux.CLONE_NEWNS
        | linux.CLONE_NEWPID
        | linux.CLONE_NEWNET
        | linux.CLONE_NEWUTS
        | linux.CLONE_NEWCGROUP
    )
    if isolation["scheme"] == "single":
        linux.unshare_as(isolation["guest_id"], isolation["guest_id"], kinds)
    else:
        linux.unshare(kinds)
    _lower(resource.RLIMIT_CORE, 0)  # a dump may be piped to a program on the host
    _lower(resource.RLIMIT_FSIZE, isolation["disk_mib"] * _MIB)
    return Limits(_limit_processes(isolation), over_budget)


@cache
def counts_processes_by_namespace() -> bool:
    """Before Linux 5.14, RLIMIT_NPROC counted the processes of all guests together."""
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14)


def build_root(isolation: Isolation) -> Inside:
    root = mounts.mount_root(isolation)
    view = SizeView(root, isolation)
    linux.pivot_into(root)
    socket.sethostname("sandbox")
    inside = Inside(view, *_raise_network())
    linux.write("/proc/sys/user/max_user_namespaces", "0")
    linux.bind_read_only("/proc/sys", "/proc/sys")
    for name in _ABOUT_THE_HOST:
        with suppress(FileNotFoundError):
            linux.mount("/dev/null", f"/proc/{name}", flags=linux.MS_BIND)
    linux.blank_command_line()
    single = isolation["scheme"] == "single"
    if seccomp.supported():
        linux.install_filter(seccomp.program(os.uname().machine, single and isolation["guest_id"] == 0))
    if single:
        linux.keep_capabilities(0, 0)
        linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    else:
        linux.keep_capabilities(_SERVER_CAPABILITIES, ROOT_CAPABILITIES)
    linux.prctl(linux.PR_SET_DUMPABLE, 0)
    return inside


def _enter_range(isolation: Isolation) -> None:
    """Returns in a child, as the root of a new user namespace. Its parent has to write the maps, from outside."""
    mounts.give_layers(isolation)
    first_id = FIRST_SUBORDINATE
    if own := isolation["scheme"] == "own":
        first_id, claim = ids.claim_range()
        claim.detach()
        _limit_processes(isolation)  # a namespace's users together get what its maker had
        linux.unshare(linux.CLONE_NEWNS)
        linux.mount("", "/", flags=linux.MS_REC | linux.MS_PRIVATE)
    inner, outer = socket.socketpair()
    if child := os.fork():
        inner.close()
        if outer.recv(1):
            for table in ("uid_map", "gid_map"):
                linux.write(f"/proc/{child}/{table}", f"0 {first_id} {GUEST_IDS}")
            if own:
                mounts.mount_mapped_root(isolation, os.open(f"/proc/{child}/ns/user", os.O_RDONLY), first_id)
            outer.send(b"!")
        os._exit(0)
    outer.close()
    # The kernel counts allowances, such as inotify's, against the user who made the namespace.
    _become(first_id)
    linux.unshare(linux.CLONE_NEWUSER)
    with inner:
        inner.send(b"!")
        if not inner.recv(1):
            os._exit(0)


def _raise_network() -> tuple[Sockets | None, str | None]:
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    linux.write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    if not os.path.lexists("/etc/resolv.conf"):  # in an image that an older worker unpacked
        with suppress(OSError):
            linux.write("/etc/resolv.conf", plan.RESOLV_CONF)
    try:
        sockets = Sockets()
        netlink.redirect(_redirect_rules())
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


def _lower(limit: int, most: int) -> None:
    hard = resource.getrlimit(limit)[1]
    most = most if hard == resource.RLIM_INFINITY else min(most, hard)
    resource.setrlimit(limit, (most, most))
