"""Calls into the C library that Python does not wrap: for containers' namespaces, mounts and rights, and the heap."""

import ctypes
import os
import platform
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from traforetto.worker.host.descriptors import opened

CLONE_NEWNS = 0x00020000
CLONE_NEWCGROUP = 0x02000000
CLONE_NEWUTS = 0x04000000
CLONE_NEWIPC = 0x08000000
CLONE_NEWUSER = 0x10000000
CLONE_NEWPID = 0x20000000
CLONE_NEWNET = 0x40000000

MS_RDONLY = 1
MS_NOSUID = 2
MS_NODEV = 4
MS_NOEXEC = 8
MS_REMOUNT = 32
MS_BIND = 0x1000
MS_REC = 0x4000
MS_PRIVATE = 0x40000

PR_SET_DUMPABLE = 4
PR_SET_SECCOMP = 22
PR_CAPBSET_DROP = 24
PR_SET_SECUREBITS = 28
PR_SET_CHILD_SUBREAPER = 36
PR_SET_NO_NEW_PRIVS = 38
SECBIT_NO_SETUID_FIXUP = 4

_MNT_DETACH = 2
_OVERLAYFS_SUPER_MAGIC = 0x794C7630
_SECCOMP_MODE_FILTER = 2
_CAPABILITY_VERSION_3 = 0x20080522
_OPEN_TREE, _MOVE_MOUNT, _MOUNT_SETATTR = 428, 429, 442  # the same on every architecture
_FSOPEN, _FSCONFIG, _FSMOUNT = 430, 431, 432
_FSCONFIG_FLAG, _FSCONFIG_STRING, _FSCONFIG_CREATE = 0, 1, 6
_CLOSE_ON_EXEC = 1
_AT_FDCWD = -100
_AT_RECURSIVE = 0x8000
_AT_EMPTY_PATH = 0x1000
_OPEN_TREE_CLONE = 1
_MOVE_MOUNT_EMPTY_PATHS = 0x44
_MOUNT_ATTR_RDONLY = 1
_MOUNT_ATTR_NODEV = 4
_MOUNT_ATTR_IDMAP = 0x100000
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_HEAP_BYTES = 4 * 1024 * 1024

_libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int, what: str) -> int:
    """Return a C function's result, or raise its errno."""
    if result == -1:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")
    return result


def _syscall(what: str, number: int, *arguments: object) -> int:
    return checked(_libc.syscall(ctypes.c_long(number), *arguments), what)


def unshare(flags: int) -> None:
    checked(_libc.unshare(flags), "creating namespaces")


def unshare_as(uid: int, gid: int, kinds: int = 0) -> None:
    """Enter a new user namespace, in which the caller is this user and group and there is no other."""
    outer_uid, outer_gid = os.geteuid(), os.getegid()
    unshare(CLONE_NEWUSER | kinds)
    map_own_id("uid_map", uid, outer_uid)
    map_own_id("gid_map", gid, outer_gid)


def map_own_id(table: str, inner: int, outer: int) -> None:
    if table == "gid_map":
        write("/proc/self/setgroups", "deny")
    write(f"/proc/self/{table}", f"{inner} {outer} 1")


def join_namespace(namespace: int) -> None:
    checked(_libc.setns(namespace, 0), "joining a namespace")


def write(path: str, text: str) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(text.encode())


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    arguments = (os.fsencode(source), os.fsencode(target), kind.encode(), ctypes.c_ulong(flags))
    checked(_libc.mount(*arguments, os.fsencode(options)), f"mounting {kind or source}")


def is_on_overlay(path: str) -> bool:
    status = (ctypes.c_long * 32)()  # a struct statfs, which begins with the file system's type
    checked(_libc.statfs(os.fsencode(path), status), f"examining {path}")
    return bool(status[0] == _OVERLAYFS_SUPER_MAGIC)


@contextmanager
def file_access_as(host_id: int) -> Iterator[None]:
    """Give root only that user's and group's rights to files for a while. It can still mount."""
    # So that the kernel drops root's capabilities over files, and gives them back.
    prctl(PR_SET_SECUREBITS, 0)
    try:
        for change in (_libc.setfsgid, _libc.setfsuid):
            change(host_id)
            if change(host_id) != host_id:  # it reports no error, only the id that held before
                raise OSError(f"taking the id {host_id} was refused")
        yield
    finally:
        _libc.setfsuid(os.geteuid())
        _libc.setfsgid(os.getegid())


def bind_read_only(source: str, target: str) -> None:
    mount(source, target, flags=MS_BIND | MS_REC)
    _set_attributes(f"making {source} read-only", _AT_FDCWD, target, _MOUNT_ATTR_RDONLY)


def shift_ids(folder: str, user_namespace: int) -> None:
    """Cover a folder with an id-mapped mount, in which each file's owner on disk is that id of the namespace."""
    tree = clone_mount(folder)
    try:
        _set_attributes("making an id-mapped mount", tree, "", _MOUNT_ATTR_IDMAP, user_namespace)
        attach_mount(tree, folder)
    finally:
        os.close(tree)


def new_mount(kind: str, options: list[str]) -> int:
    """Mount a file system without attaching it to any folder. Each option is `name` or `name=value`."""
    what = f"mounting {kind}"
    context = _syscall(what, _FSOPEN, kind.encode(), _CLOSE_ON_EXEC)
    try:
        for name, _, value in (option.encode().partition(b"=") for option in options):
            command = _FSCONFIG_STRING if value else _FSCONFIG_FLAG
            _syscall(f"{what} with {name.decode()}", _FSCONFIG, context, command, name, value or None, 0)
        _syscall(what, _FSCONFIG, context, _FSCONFIG_CREATE, None, None, 0)
        return _syscall(what, _FSMOUNT, context, _CLOSE_ON_EXEC, 0)
    finally:
        os.close(context)


def sync_file_system(descriptor: int) -> None:
    checked(_libc.syncfs(descriptor), "flushing a file system")


def clone_mount(folder: str) -> int:
    """Make a bind mount of a folder, without the mounts inside it, and without attaching it anywhere."""
    return _syscall("cloning a mount", _OPEN_TREE, _AT_FDCWD, os.fsencode(folder), _OPEN_TREE_CLONE)


def confine_mount(tree: int, read_only: bool, user_namespace: int | None) -> None:
    """Make a mount fit for a guest: no devices work in it, and what is mounted in it does not spread to the host."""
    added = _MOUNT_ATTR_NODEV | (_MOUNT_ATTR_RDONLY if read_only else 0)
    added |= 0 if user_namespace is None else _MOUNT_ATTR_IDMAP
    _set_attributes("mounting", tree, "", added, user_namespace or 0, MS_PRIVATE)


def attach_mount(tree: int, folder: str) -> None:
    with opened(folder, os.O_PATH | os.O_DIRECTORY) as target:
        _syscall("mounting", _MOVE_MOUNT, tree, b"", target, b"", _MOVE_MOUNT_EMPTY_PATHS)


def _set_attributes(
    what: str, start: int, path: str, added: int, user_namespace: int = 0, propagation: int = 0
) -> None:
    """Change the mount at `path` and all below it, or with no path the open mount `start`."""
    attributes = (ctypes.c_uint64 * 4)(added, 0, propagation, user_namespace)
    size, flags = ctypes.c_size_t(ctypes.sizeof(attributes)), _AT_RECURSIVE if path else _AT_EMPTY_PATH
    _syscall(what, _MOUNT_SETATTR, start, os.fsencode(path), flags, attributes, size)


def pivot_into(root: str) -> None:
    os.chdir(root)
    checked(_libc.pivot_root(b".", b"."), "changing the root")
    checked(_libc.umount2(b".", _MNT_DETACH), "dropping the old root")
    os.chdir("/")


def prctl(option: int, *values: int) -> None:
    padded = (*values, 0, 0, 0, 0)[:4]
    checked(_libc.prctl(option, *map(ctypes.c_ulong, padded)), f"prctl {option}")


def install_filter(program: bytes) -> None:
    steps = ctypes.create_string_buffer(program)
    header = ctypes.create_string_buffer(struct.pack("HP", len(program) // 8, ctypes.addressof(steps)))
    prctl(PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, ctypes.addressof(header))


def blank_command_line() -> None:
    """Erase the command line and environment that /proc shows to others. Python has its own copies."""
    with open("/proc/self/stat", "rb") as file:
        bounds = list(map(int, file.read().rpartition(b") ")[2].split()[45:49]))
    for start, end in (bounds[:2], bounds[2:]):
        ctypes.memset(start, 0, end - start)
    ctypes.memmove(bounds[0], b"sandbox-init", len(b"sandbox-init"))


def adopt_orphans() -> None:
    if sys.platform == "linux":
        prctl(PR_SET_CHILD_SUBREAPER, 1)


def keep_capabilities(own: int, obtainable: int) -> None:
    """Drop all capabilities but the bits in `own`. No program that it starts can get more than `obtainable`."""
    with open("/proc/sys/kernel/cap_last_cap", "rb") as last:
        for capability in range(int(last.read()) + 1):
            if not obtainable >> capability & 1:
                prctl(PR_CAPBSET_DROP, capability)
    header, low, high = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), own & 0xFFFFFFFF, own >> 32
    checked(_libc.capset(header, (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0)), "dropping capabilities")


def reuse_freed_buffers() -> None:
    """Have glibc keep freed memory, or each packet's copies cost page faults: over half of a download's time."""
    if platform.libc_ver()[0] == "glibc":
        _libc.mallopt(_M_MMAP_THRESHOLD, _KEPT_HEAP_BYTES)
        _libc.mallopt(_M_TRIM_THRESHOLD, _KEPT_HEAP_BYTES)
