"""Turns a fork of the zygote into the first process of a container.

Paths are relative to the driver's folder. The guest's user may not be able to walk down to that
folder, and an overlay's options have no way to hold every character of a path.
"""

import fcntl
import os
import re
import resource
import socket
import struct
import sys
from contextlib import suppress
from functools import cache
from typing import TypedDict

from traforetto.worker.drivers.container import seccomp
from traforetto.worker.drivers.container import syscalls as linux
from traforetto.worker.drivers.container.syscalls import MS_BIND, MS_NODEV, MS_NOEXEC, MS_NOSUID
from traforetto.worker.drivers.guest_server.shells import Limits

_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_ABOUT_THE_HOST = ("cmdline", "keys", "key-users", "sched_debug", "timer_list")
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_MIB = 1024 * 1024
SPARE_PROCESSES = 64  # for the commands that end or inspect the others


class Isolation(TypedDict):
    base: str
    guest: str
    image: str
    shares: list[str]  # top-level folders of the host that lie under the image
    host_id: int | None  # whom a root worker's guest is on the host
    guest_id: int
    cgroup_entrances: list[str]
    memory_mib: int
    processes: int
    disk_mib: int
    over_budget: str


def preload() -> None:
    """Work that is the same for every guest, done once in the zygote."""
    counts_processes_by_namespace()
    for as_root in (False, True) if seccomp.supported() else ():
        seccomp.program(os.uname().machine, as_root)


def shield_interpreter() -> None:
    interpreter = os.path.realpath(sys.executable)
    if os.geteuid() != 0 and (os.stat(interpreter).st_uid == os.geteuid() or os.access(interpreter, os.W_OK)):
        unshare_as(os.geteuid(), os.getegid(), linux.CLONE_NEWNS)
        linux.bind_read_only(interpreter, interpreter)


def new_namespaces(isolation: Isolation) -> Limits:
    """The caller's next child is the first process in them."""
    for entrance in isolation["cgroup_entrances"]:
        _write(entrance, "0")
    os.chdir(isolation["base"])
    over_budget = os.open(isolation["over_budget"], os.O_RDONLY)
    if (host_id := isolation["host_id"]) is not None:
        os.setgroups([])
        os.setresgid(host_id, host_id, host_id)
        os.setresuid(host_id, host_id, host_id)
        linux.prctl(linux.PR_SET_DUMPABLE, 1)  # or it could not write its own uid_map
    # System V memory outlives its processes, so no kill would free it. Only a root may set its limit.
    unshare_as(0, 0, linux.CLONE_NEWIPC)
    with suppress(OSError):  # before Linux 5.19, only the host's root
        _write("/proc/sys/kernel/shmall", str(isolation["memory_mib"] * _MIB // 4 // resource.getpagesize()))
    kinds = linux.CLONE_NEWNS | linux.CLONE_NEWPID | linux.CLONE_NEWNET | linux.CLONE_NEWUTS
    unshare_as(isolation["guest_id"], isolation["guest_id"], kinds | linux.CLONE_NEWCGROUP)
    _lower(resource.RLIMIT_CORE, 0)  # a dump may be piped to a program on the host
    _lower(resource.RLIMIT_FSIZE, isolation["disk_mib"] * _MIB)
    if not counts_processes_by_namespace():
        return Limits(None, over_budget)
    _lower(resource.RLIMIT_NPROC, isolation["processes"] + SPARE_PROCESSES)
    return Limits(isolation["processes"], over_budget)


@cache
def counts_processes_by_namespace() -> bool:
    """Before Linux 5.14, RLIMIT_NPROC counted the processes of all guests together."""
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 14)


def build_root(isolation: Isolation) -> None:
    guest, image = isolation["guest"], isolation["image"]
    root = f"{guest}/root"
    linux.mount("", "/", flags=linux.MS_REC | linux.MS_PRIVATE)
    _overlay(image, guest, "root", root)
    for share in isolation["shares"]:
        target = _mount_point(root, share)
        try:
            _overlay(f"{image}/{share}:/{share}", guest, share, target)
        except OSError:
            # A folder with mounts inside it cannot be an overlay's layer in a user namespace.
            linux.bind_read_only(f"/{share}", target)
    _mount_devices(_mount_point(root, "dev"), isolation["memory_mib"])
    linux.mount("proc", _mount_point(root, "proc"), "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC)
    linux.pivot_into(root)

    socket.sethostname("sandbox")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    _write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    _write("/proc/sys/user/max_user_namespaces", "0")
    linux.bind_read_only("/proc/sys", "/proc/sys")
    for name in _ABOUT_THE_HOST:
        with suppress(FileNotFoundError):
            linux.mount("/dev/null", f"/proc/{name}", flags=MS_BIND)
    linux.blank_command_line()
    with open("/proc/sys/kernel/cap_last_cap", "rb") as last:
        linux.drop_capabilities(int(last.read()))
    linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    linux.prctl(linux.PR_SET_DUMPABLE, 0)
    if seccomp.supported():
        linux.install_filter(seccomp.program(os.uname().machine, isolation["guest_id"] == 0))


def unshare_as(uid: int, gid: int, kinds: int = 0) -> None:
    outer_uid, outer_gid = os.geteuid(), os.getegid()
    linux.unshare(linux.CLONE_NEWUSER | kinds)
    _write("/proc/self/setgroups", "deny")
    _write("/proc/self/uid_map", f"{uid} {outer_uid} 1")
    _write("/proc/self/gid_map", f"{gid} {outer_gid} 1")


def _lower(limit: int, most: int) -> None:
    hard = resource.getrlimit(limit)[1]
    most = most if hard == resource.RLIM_INFINITY else min(most, hard)
    resource.setrlimit(limit, (most, most))


def _overlay(lower: str, guest: str, name: str, target: str) -> None:
    # Without `volatile`, unmounting would flush the host's whole file system.
    options = f"lowerdir={lower},upperdir={guest}/disk/{name},workdir={guest}/work/{name},userxattr,volatile"
    linux.mount("overlay", target, "overlay", MS_NOSUID | MS_NODEV, options)


def _mount_point(root: str, name: str) -> str:
    """The old root is still in reach here, so an image's link must not be followed."""
    path = f"{root}/{name}"
    if os.path.islink(path) or not os.path.isdir(path):
        with suppress(FileNotFoundError):
            os.unlink(path)
        os.mkdir(path)
    return path


def _mount_devices(dev: str, memory_mib: int) -> None:
    # No kill frees these files either, so they must never fill the guest's memory.
    options = f"mode=755,size={memory_mib * 512}k,nr_inodes={memory_mib * 32}"
    linux.mount("tmpfs", dev, "tmpfs", MS_NOSUID | MS_NODEV, options)
    for name in _DEVICES:
        os.close(os.open(f"{dev}/{name}", os.O_CREAT | os.O_WRONLY))
        linux.mount(f"/dev/{name}", f"{dev}/{name}", flags=MS_BIND)
    os.mkdir(f"{dev}/shm")
    os.mkdir(f"{dev}/pts")
    linux.mount("devpts", f"{dev}/pts", "devpts", MS_NOSUID | MS_NOEXEC, "ptmxmode=0666,mode=620,max=256")
    os.symlink("pts/ptmx", f"{dev}/ptmx")
    os.symlink("/proc/self/fd", f"{dev}/fd")
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.symlink(f"/proc/self/fd/{number}", f"{dev}/{name}")


def _write(path: str, text: str) -> None:
    with open(path, "wb") as file:
        file.write(text.encode())
