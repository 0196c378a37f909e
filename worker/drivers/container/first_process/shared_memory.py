"""Limits a container's /dev/shm and System V memory. No kill frees those, so they must never take all its memory."""

import os
import resource
from contextlib import suppress

from traforetto.worker.host import syscalls as linux

_MIB = 1024 * 1024


def tmpfs_options(memory_mib: int) -> str:
    return f"size={memory_mib * 512}k,nr_inodes={memory_mib * 32}"


def limit_system_v(memory_mib: int) -> None:
    """Limit the shared memory of the caller's IPC namespace. Only a root may."""
    with suppress(OSError):  # before Linux 5.19, only the host's root
        linux.write("/proc/sys/kernel/shmall", str(memory_mib * _MIB // 4 // resource.getpagesize()))


def lower_limits(pid: int, memory_mib: int) -> None:
    """Lower the limits of a running container. This runs in a fork of the zygote, which then ends."""
    users, mounts, ipc = (os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in ("user", "mnt", "ipc"))
    if os.path.samestat(os.fstat(ipc), os.stat("/proc/self/ns/ipc")):
        return  # the guest has gone, and its number is another process's
    with suppress(OSError):  # only a root can join it from here
        linux.join_namespace(ipc)
        limit_system_v(memory_mib)
    linux.join_namespace(users)
    with suppress(OSError):
        linux.join_namespace(ipc)
        os.setresuid(0, 0, 0)
        limit_system_v(memory_mib)
    linux.join_namespace(mounts)
    flags = linux.MS_REMOUNT | linux.MS_NOSUID | linux.MS_NODEV
    linux.mount("tmpfs", "/dev", "tmpfs", flags, tmpfs_options(memory_mib))
