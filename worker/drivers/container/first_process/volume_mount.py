"""Mounts a volume in a container that is already running, which is what lets a warm guest have one.

This runs in a fork of the zygote, which then ends.
"""

import errno
import os
from pathlib import Path
from typing import TypedDict

from traforetto.worker.drivers.container.ids import Scheme
from traforetto.worker.host import disk_image
from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.as_owner import FIRST_SUBORDINATE


class VolumeMount(TypedDict):
    pid: int
    source: str  # a folder, or a disk image
    path: str
    read_only: bool
    scheme: Scheme
    host_id: int | None
    guest_id: int


def mount_volume(plan: VolumeMount) -> str | None:
    """Mount the volume. Returns the reason if the guest's own files are in the way."""
    scheme, single = plan["scheme"], plan["scheme"] == "single"
    users, mounts = (os.open(f"/proc/{plan['pid']}/ns/{kind}", os.O_RDONLY) for kind in ("user", "mnt"))
    owner = FIRST_SUBORDINATE if scheme == "subordinate" else plan["host_id"] if single else None
    source = Path(plan["source"])
    tree = linux.clone_mount(str(source)) if source.is_dir() else disk_image.new_mount(source)[0]
    if owner is not None and os.fstat(tree).st_uid == 0:  # still the worker's, and so no guest's
        os.chown(".", owner, owner, dir_fd=tree)
    try:
        linux.confine_mount(tree, plan["read_only"], users if scheme == "own" else None)
    except OSError as error:
        if scheme != "own" or error.errno != errno.EINVAL:
            raise
        raise OSError(
            "the volumes' file system has no id-mapped mounts, as NFS has none; run the worker as an ordinary "
            "user with subordinate ids, or set container_uid"
        ) from None
    if plan["host_id"] is not None:
        os.setgroups([])
    # The path is the guest's to bend, so it is followed with no more rights than the guest has.
    linux.join_namespace(users)
    linux.join_namespace(mounts)
    own_id = plan["guest_id"] if single else 0
    os.setresgid(own_id, own_id, own_id)
    os.setresuid(own_id, own_id, own_id)
    try:
        os.makedirs(plan["path"], 0o755, exist_ok=True)
        linux.attach_mount(tree, plan["path"])
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise
        return "it is not a folder" if error.errno == errno.EEXIST else error.strerror
    return None
