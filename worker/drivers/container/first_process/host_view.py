"""Limits a `host` guest's view of the host's folders to what any account of the host may read.

An overlay checks every access twice: the caller against its own inode, and whoever mounted it against the real
file, as that file is now. So a read-only overlay that was mounted by an account with no rights lets nobody read more
than that account could, and it can be the lower layer of a guest's overlay, whose mounter has to be root.

The view is made as root, in a mount namespace of the guest's, with the driver's folder as the working folder.
"""

import os
import stat
from contextlib import suppress

from traforetto.worker.drivers.container.ids import UNUSED_UID
from traforetto.worker.host import syscalls as linux

_EMPTY = "empty"  # an overlay with no upper layer needs two lower ones


def is_public(status: os.stat_result) -> bool:
    needed = stat.S_IROTH | (stat.S_IXOTH if stat.S_ISDIR(status.st_mode) else 0)
    return status.st_mode & needed == needed


def can_cover(folder: str) -> bool:
    """Whether a folder can have a view. Overlays stack only two deep, and inside Docker it is one already."""
    return not linux.is_on_overlay(folder)


def cover(folder: str) -> None:
    """Mounts the public view of a folder over it."""
    with suppress(FileExistsError):
        os.mkdir(_EMPTY, 0o755)
    os.setgroups([])
    with linux.file_access_as(UNUSED_UID):
        linux.mount("overlay", folder, "overlay", linux.MS_RDONLY, f"lowerdir={folder}:{_EMPTY}")


def refuse_opened_folders(layer: str, folder: str) -> None:
    """Raises if the layer has a folder where the host has a private one.

    This is for a folder with no view. The host's owners mean nothing in the guest there, so the guest's own rights
    keep it out of private files. But a layer's folder lends its mode to the host's below it, and would open that.
    """
    if not is_public(os.lstat(folder)):
        raise OSError(
            f"the image host would open {folder}, which is private on this host; "
            "let every account read it, or move it"
        )
    for entry in os.scandir(layer):
        below = f"{folder}/{entry.name}"
        with suppress(FileNotFoundError):
            if entry.is_dir(follow_symlinks=False) and stat.S_ISDIR(os.lstat(below).st_mode):
                refuse_opened_folders(entry.path, below)


def refuse_hidden_files(layer: str, folder: str) -> None:
    """Raises if the layer hides private files of the host's folder, for a guest that would get that folder bare."""
    for parent, _, names in os.walk(layer):
        for path in (f"{parent}/{name}" for name in names):
            if stat.S_ISCHR(os.lstat(path).st_mode):
                raise OSError(
                    f"{folder}{path.removeprefix(layer)} is private, and cannot be hidden from guests while "
                    f"{folder} has mounts inside it; move it, or give this user subordinate ids"
                )
