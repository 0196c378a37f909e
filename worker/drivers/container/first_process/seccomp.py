"""The seccomp filters that keep containers from the parts of the kernel that ordinary programs do not need."""

import errno
import os
import socket
import struct

from traforetto.worker.host.syscalls import CLONE_NEWUSER

ARCHITECTURES = {"x86_64": 0xC000003E, "aarch64": 0xC00000B7}

# Each call's number on those two, where it has one.
Calls = dict[str, tuple[int | None, int | None]]
FORBIDDEN: Calls = {
    "acct": (163, 89),
    "bpf": (321, 280),
    "clock_settime": (227, 112),
    "delete_module": (176, 106),
    "fanotify_init": (300, 262),
    "finit_module": (313, 273),
    "fsconfig": (431, 431),
    "fsmount": (432, 432),
    "fsopen": (430, 430),
    "fspick": (433, 433),
    "init_module": (175, 105),
    "ioperm": (173, None),
    "iopl": (172, None),
    "kexec_file_load": (320, 294),
    "kexec_load": (246, 104),
    "migrate_pages": (256, 238),
    "modify_ldt": (154, None),
    "mount": (165, 40),
    "mount_setattr": (442, 442),
    "move_mount": (429, 429),
    "move_pages": (279, 239),
    "open_by_handle_at": (304, 265),
    "open_tree": (428, 428),
    "perf_event_open": (298, 241),
    "pivot_root": (155, 41),
    "quotactl": (179, 60),
    "quotactl_fd": (443, 443),
    "reboot": (169, 142),
    "setns": (308, 268),
    "settimeofday": (164, 170),
    "swapoff": (168, 225),
    "swapon": (167, 224),
    "syslog": (103, 116),
    "umount2": (166, 39),
    "uselib": (134, None),
    "userfaultfd": (323, 282),
}
# Programs fall back to an older way when the kernel seems to lack these. A filter cannot read clone3's flags.
ABSENT: Calls = {
    "add_key": (248, 217),
    "clone3": (435, 435),
    "io_uring_enter": (426, 426),
    "io_uring_register": (427, 427),
    "io_uring_setup": (425, 425),
    "keyctl": (250, 219),
    "request_key": (249, 218),
}
# Where a guest has one account these could only fail, and with them tar and package managers that run as root.
CHANGING_OWNERS: Calls = {
    "chown": (92, None),
    "fchown": (93, 55),
    "fchownat": (260, 54),
    "lchown": (94, None),
}
# Where no cgroup gives a guest a CPU quota, the cores that it starts on are its limit.
CHANGING_CORES: Calls = {"sched_setaffinity": (203, 122)}
MAKING_NAMESPACES: Calls = {"clone": (56, 220), "unshare": (272, 97)}
MAKING_SOCKETS: Calls = {"socket": (41, 198), "socketpair": (53, 199)}
FALLOCATE = (285, 47)
FREEING_MODES = 0x02 | 0x08  # of fallocate: punch a hole, or collapse a range

_NEWEST_CALL = 466  # of Linux 6.13. Later ones, and all of the x32 ABI, are absent.
_AF_NETLINK = 16
# Not AF_VSOCK above all, which no network namespace confines.
_FAMILIES = (socket.AF_UNIX, socket.AF_INET, socket.AF_INET6, _AF_NETLINK)

_LOAD, _IF_EQUAL, _IF_ABOVE, _IF_ANY_BIT, _RETURN = 0x20, 0x15, 0x25, 0x45, 0x06
_NUMBER, _ARCHITECTURE, _FIRST_ARGUMENT, _SECOND_ARGUMENT, _FOURTH_ARGUMENT = 0, 4, 16, 24, 40
_KILL_PROCESS, _ERRNO, _ALLOW = 0x80000000, 0x00050000, 0x7FFF0000


def supported() -> bool:
    return os.uname().machine in ARCHITECTURES and struct.calcsize("P") == 8


def program(machine: str, fakes_chown: bool, fixes_cores: bool = False) -> bytes:
    """The main filter, in classic BPF. A jump counts the steps that it skips."""
    column = list(ARCHITECTURES).index(machine)

    def when(calls: Calls, *body: bytes) -> list[bytes]:
        numbers = [number for row in calls.values() if (number := row[column]) is not None]
        tests = [_step(_IF_EQUAL, number, len(numbers) - index) for index, number in enumerate(numbers)]
        return [*tests, _step(_IF_ABOVE, 0, len(body), len(body)), *body]

    allow = _step(_RETURN, _ALLOW)
    first_argument = _step(_LOAD, _FIRST_ARGUMENT)
    families = [_step(_IF_EQUAL, family, len(_FAMILIES) - index) for index, family in enumerate(_FAMILIES)]
    return b"".join(
        [
            _step(_LOAD, _ARCHITECTURE),
            _step(_IF_EQUAL, ARCHITECTURES[machine], 1),
            _step(_RETURN, _KILL_PROCESS),  # 32-bit calls have other numbers, which would slip past
            _step(_LOAD, _NUMBER),
            _step(_IF_ABOVE, _NEWEST_CALL, 0, 1),
            _return_errno(errno.ENOSYS),
            *when(FORBIDDEN, _return_errno(errno.EPERM)),
            *when(ABSENT, _return_errno(errno.ENOSYS)),
            *(when(CHANGING_OWNERS, _return_errno(0)) if fakes_chown else ()),
            *(when(CHANGING_CORES, _return_errno(errno.EPERM)) if fixes_cores else ()),
            *when(
                MAKING_NAMESPACES,
                first_argument,
                _step(_IF_ANY_BIT, CLONE_NEWUSER, 0, 1),
                _return_errno(errno.EPERM),
                allow,
            ),
            *when(MAKING_SOCKETS, first_argument, *families, _return_errno(errno.EAFNOSUPPORT), allow),
            allow,
        ]
    )


def allocation_limit(machine: str, max_bytes: int) -> bytes:
    """A second filter, for a guest whose disk limit is soft: one `fallocate` could otherwise fill the host at once."""
    high, low = divmod(max_bytes, 1 << 32)
    return b"".join(
        [
            _step(_LOAD, _NUMBER),
            _step(_IF_EQUAL, FALLOCATE[list(ARCHITECTURES).index(machine)], 0, 8),
            _step(_LOAD, _SECOND_ARGUMENT),
            _step(_IF_ANY_BIT, FREEING_MODES, 6),
            _step(_LOAD, _FOURTH_ARGUMENT + 4),
            _step(_IF_ABOVE, high, 3),
            _step(_IF_EQUAL, high, 0, 3),
            _step(_LOAD, _FOURTH_ARGUMENT),
            _step(_IF_ABOVE, low, 0, 1),
            _return_errno(errno.ENOSPC),
            _step(_RETURN, _ALLOW),
        ]
    )


def _step(code: int, value: int, if_true: int = 0, if_false: int = 0) -> bytes:
    return struct.pack("HBBI", code, if_true, if_false, value)


def _return_errno(number: int) -> bytes:
    return _step(_RETURN, _ERRNO | number)
