"""The Linux system calls that Python does not wrap."""

import ctypes
import os
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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

_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int, what: str) -> None:
    if result == -1:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")


def unshare(flags: int) -> None:
    _checked(_libc.unshare(flags), "creating namespaces")


def unshare_as(uid: int, gid: int, kinds: int = 0) -> None:
    """Into a user namespace whose only account is the caller's."""
    outer_uid, outer_gid = os.geteuid(), os.getegid()
    unshare(CLONE_NEWUSER | kinds)
    map_own_id("uid_map", uid, outer_uid)
    map_own_id("gid_map", gid, outer_gid)


def map_own_id(table: str, inner: int, outer: int) -> None:
    if table == "gid_map":
        write("/proc/self/setgroups", "deny")
    write(f"/proc/self/{table}", f"{inner} {outer} 1")


def join_namespace(namespace: int) -> None:
    _checked(_libc.setns(namespace, 0), "joining a namespace")


def write(path: str, text: str) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(text.encode())


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    arguments = (os.fsencode(source), os.fsencode(target), kind.encode(), ctypes.c_ulong(flags))
    _checked(_libc.mount(*arguments, os.fsencode(options)), f"mounting {kind or source}")


def is_on_overlay(path: str) -> bool:
    facts = (ctypes.c_long * 32)()  # a struct statfs, which begins with the file system's type
    _checked(_libc.statfs(os.fsencode(path), facts), f"examining {path}")
    return bool(facts[0] == _OVERLAYFS_SUPER_MAGIC)


@contextmanager
def file_access_as(host_id: int) -> Iterator[None]:
    """Within it, root has that user's and group's rights to files and no more, but can still mount."""
    prctl(
        PR_SET_SECUREBITS, 0
    )  # so that the kernel drops root's capabilities over files, and gives them back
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
    _checked(
        _set_attributes(_AT_FDCWD, target, _AT_RECURSIVE, _MOUNT_ATTR_RDONLY), f"making {source} read-only"
    )


def shift_ids(folder: str, user_namespace: int) -> None:
    """Covers it with a view in which each file's owner on disk is that id of the namespace."""
    tree, place = clone_mount(folder), os.open(folder, os.O_PATH)
    try:
        result = _set_attributes(tree, "", _AT_EMPTY_PATH, _MOUNT_ATTR_IDMAP, user_namespace)
        _checked(result, "making an id-mapped mount")
        attach_mount(tree, place)
    finally:
        os.close(tree)
        os.close(place)


def new_mount(kind: str, options: list[str]) -> int:
    """A mount that is nowhere yet. Each option is `name` or `name=value`."""
    context = _libc.syscall(ctypes.c_long(_FSOPEN), kind.encode(), _CLOSE_ON_EXEC)
    _checked(context, f"mounting {kind}")
    try:
        for name, _, value in (option.encode().partition(b"=") for option in options):
            command = _FSCONFIG_STRING if value else _FSCONFIG_FLAG
            result = _libc.syscall(ctypes.c_long(_FSCONFIG), context, command, name, value or None, 0)
            _checked(result, f"mounting {kind} with {name.decode()}")
        _checked(
            _libc.syscall(ctypes.c_long(_FSCONFIG), context, _FSCONFIG_CREATE, None, None, 0),
            f"mounting {kind}",
        )
        tree = _libc.syscall(ctypes.c_long(_FSMOUNT), context, _CLOSE_ON_EXEC, 0)
        _checked(tree, f"mounting {kind}")
    finally:
        os.close(context)
    return int(tree)


def sync_file_system(descriptor: int) -> None:
    _checked(_libc.syncfs(descriptor), "flushing a file system")


def clone_mount(folder: str) -> int:
    """A mount of it that is nowhere yet, without the mounts inside it."""
    tree = _libc.syscall(ctypes.c_long(_OPEN_TREE), _AT_FDCWD, os.fsencode(folder), _OPEN_TREE_CLONE)
    _checked(tree, "cloning a mount")
    return int(tree)


def confine_mount(tree: int, read_only: bool, user_namespace: int | None) -> None:
    """No devices work in it, and what is mounted in it does not spread to the host."""
    added = _MOUNT_ATTR_NODEV | (_MOUNT_ATTR_RDONLY if read_only else 0)
    added |= 0 if user_namespace is None else _MOUNT_ATTR_IDMAP
    _checked(_set_attributes(tree, "", _AT_EMPTY_PATH, added, user_namespace or 0, MS_PRIVATE), "mounting")


def attach_mount(tree: int, place: int) -> None:
    _checked(
        _libc.syscall(ctypes.c_long(_MOVE_MOUNT), tree, b"", place, b"", _MOVE_MOUNT_EMPTY_PATHS), "mounting"
    )


def _set_attributes(
    start: int, path: str, flags: int, added: int, user_namespace: int = 0, propagation: int = 0
) -> int:
    attributes = (ctypes.c_uint64 * 4)(added, 0, propagation, user_namespace)
    size = ctypes.c_size_t(ctypes.sizeof(attributes))
    return int(
        _libc.syscall(ctypes.c_long(_MOUNT_SETATTR), start, os.fsencode(path), flags, attributes, size)
    )


def pivot_into(root: str) -> None:
    os.chdir(root)
    _checked(_libc.pivot_root(b".", b"."), "changing the root")
    _checked(_libc.umount2(b".", _MNT_DETACH), "dropping the old root")
    os.chdir("/")


def prctl(option: int, *values: int) -> None:
    padded = (*values, 0, 0, 0, 0)[:4]
    _checked(_libc.prctl(option, *map(ctypes.c_ulong, padded)), f"prctl {option}")


def install_filter(program: bytes) -> None:
    steps = ctypes.create_string_buffer(program)
    header = ctypes.create_string_buffer(struct.pack("HP", len(program) // 8, ctypes.addressof(steps)))
    prctl(PR_SET_SECCOMP, _SECCOMP_MODE_FILTER, ctypes.addressof(header))


def blank_command_line() -> None:
    """And the first environment. Python has its own copies, and /proc shows these to others."""
    with open("/proc/self/stat", "rb") as file:
        bounds = list(map(int, file.read().rpartition(b") ")[2].split()[45:49]))
    for start, end in (bounds[:2], bounds[2:]):
        ctypes.memset(start, 0, end - start)
    ctypes.memmove(bounds[0], b"sandbox-init", len(b"sandbox-init"))


def adopt_orphans() -> None:
    if sys.platform == "linux":
        prctl(PR_SET_CHILD_SUBREAPER, 1)


def keep_capabilities(own: int, obtainable: int) -> None:
    """Each is a set of bits: what this process keeps, and the most that any program it starts can get."""
    with open("/proc/sys/kernel/cap_last_cap", "rb") as last:
        for capability in range(int(last.read()) + 1):
            if not obtainable >> capability & 1:
                prctl(PR_CAPBSET_DROP, capability)
    header, low, high = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), own & 0xFFFFFFFF, own >> 32
    _checked(_libc.capset(header, (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0)), "dropping capabilities")
