"""Turns a fork of the zygote into the first process of a container.

Paths are relative to the driver's folder. The guest's user may not be able to walk down to that
folder, and an overlay's options have no way to hold every character of a path.
"""

import fcntl
import os
import socket
import struct
import sys
from typing import TypedDict

from traforetto.worker.drivers.container import syscalls as linux
from traforetto.worker.drivers.container.syscalls import MS_BIND, MS_NODEV, MS_NOEXEC, MS_NOSUID

_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1


class Walls(TypedDict):
    base: str
    guest: str
    image: str
    shares: list[str]  # top-level folders of the host that lie under the image
    host_id: int | None  # whom a root worker's guest is on the host
    guest_id: int
    shm_mib: int


def shield_interpreter() -> None:
    interpreter = os.path.realpath(sys.executable)
    if os.geteuid() != 0 and (os.stat(interpreter).st_uid == os.geteuid() or os.access(interpreter, os.W_OK)):
        _unshare_as(os.geteuid(), os.getegid(), linux.CLONE_NEWNS)
        linux.bind_read_only(interpreter, interpreter)


def new_namespaces(walls: Walls) -> None:
    """The caller's next child is the first process in them."""
    os.chdir(walls["base"])
    if (host_id := walls["host_id"]) is not None:
        os.setgroups([])
        os.setresgid(host_id, host_id, host_id)
        os.setresuid(host_id, host_id, host_id)
        linux.prctl(linux.PR_SET_DUMPABLE, 1)  # or it could not write its own uid_map
    kinds = linux.CLONE_NEWNS | linux.CLONE_NEWPID | linux.CLONE_NEWNET | linux.CLONE_NEWIPC
    _unshare_as(walls["guest_id"], walls["guest_id"], kinds | linux.CLONE_NEWUTS | linux.CLONE_NEWCGROUP)


def build_root(walls: Walls) -> None:
    guest, image = walls["guest"], walls["image"]
    root = f"{guest}/root"
    linux.mount("", "/", flags=linux.MS_REC | linux.MS_PRIVATE)
    _overlay(image, guest, "root", root)
    for share in walls["shares"]:
        target = _mount_point(root, share)
        try:
            _overlay(f"{image}/{share}:/{share}", guest, share, target)
        except OSError:
            # A folder with mounts inside it cannot be an overlay's layer in a user namespace.
            linux.bind_read_only(f"/{share}", target)
    _mount_devices(_mount_point(root, "dev"), walls["shm_mib"])
    linux.mount("proc", _mount_point(root, "proc"), "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC)
    linux.pivot_into(root)

    socket.sethostname("sandbox")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
    _write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0")
    _write("/proc/sys/user/max_user_namespaces", "0")
    linux.bind_read_only("/proc/sys", "/proc/sys")
    with open("/proc/sys/kernel/cap_last_cap", "rb") as last:
        linux.drop_capabilities(int(last.read()))
    linux.prctl(linux.PR_SET_NO_NEW_PRIVS, 1)
    linux.prctl(linux.PR_SET_DUMPABLE, 0)


def _unshare_as(uid: int, gid: int, kinds: int) -> None:
    outer_uid, outer_gid = os.geteuid(), os.getegid()
    linux.unshare(linux.CLONE_NEWUSER | kinds)
    _write("/proc/self/setgroups", "deny")
    _write("/proc/self/uid_map", f"{uid} {outer_uid} 1")
    _write("/proc/self/gid_map", f"{gid} {outer_gid} 1")


def _overlay(lower: str, guest: str, name: str, target: str) -> None:
    # Without `volatile`, unmounting would flush the host's whole file system.
    options = f"lowerdir={lower},upperdir={guest}/disk/{name},workdir={guest}/work/{name},userxattr,volatile"
    linux.mount("overlay", target, "overlay", MS_NOSUID | MS_NODEV, options)


def _mount_point(root: str, name: str) -> str:
    """The old root is still in reach here, so an image's link must not be followed."""
    path = f"{root}/{name}"
    if os.path.islink(path):
        os.unlink(path)
    if not os.path.isdir(path):
        os.mkdir(path)
    return path


def _mount_devices(dev: str, shm_mib: int) -> None:
    linux.mount("tmpfs", dev, "tmpfs", MS_NOSUID | MS_NODEV, f"mode=755,size={shm_mib}m")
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
