"""Copies a guest's files with their owners, modes, attributes, hard links and holes, for forks and saved images.

Each name is opened relative to its open folder, and never through a link. Such programs start by `run_as_owner`.
"""

import errno
import os
import stat
import sys
import tarfile
from collections.abc import Callable

from traforetto.worker.host.as_owner import become_owner
from traforetto.worker.host.descriptors import data_ranges, opened

_MAX_DEPTH = 400
READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
FOLDER = READING | os.O_DIRECTORY
_CREATING = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class Copier:
    """Copies files into the tree at `top`. Names that were hard links to one file stay so."""

    def __init__(self, top: int, keeps_attribute: Callable[[str], bool]) -> None:
        self._top = top
        self._keeps_attribute = keeps_attribute
        self._first_names: dict[tuple[int, int], str] = {}

    def file(self, name: str, status: os.stat_result, source: int, target: int, path: str) -> None:
        """Copy anything but a folder from one open folder to another. `path` leads from the top to `target`."""
        if not stat.S_ISREG(status.st_mode):
            return _copy_node(name, status, source, target)
        if status.st_nlink > 1:
            first = self._first_names.setdefault((status.st_dev, status.st_ino), path + name)
            if first != path + name:
                return os.link(first, name, src_dir_fd=self._top, dst_dir_fd=target, follow_symlinks=False)
        with opened(name, READING, source) as old, opened(name, _CREATING, target) as new:
            _copy_data(old, new, status.st_size)
            return self.attributes(old, new, status)

    def attributes(self, old: int, new: int, status: os.stat_result) -> None:
        os.chown(new, status.st_uid, status.st_gid)
        for name in filter(self._keeps_attribute, os.listxattr(old)):
            os.setxattr(new, name, os.getxattr(old, name))
        os.chmod(new, stat.S_IMODE(status.st_mode))
        os.utime(new, ns=(status.st_atime_ns, status.st_mtime_ns))


def new_folder(name: str, parent: int, path: str) -> int:
    if path.count("/") >= _MAX_DEPTH:
        raise OSError(f"its folders are nested more than {_MAX_DEPTH} deep")
    os.mkdir(name, 0o700, dir_fd=parent)
    return os.open(name, FOLDER, dir_fd=parent)


def is_whiteout(status: os.stat_result) -> bool:
    """Whether this is an overlay's mark for a deleted file, the device 0:0."""
    return stat.S_ISCHR(status.st_mode) and status.st_rdev == 0


def send_range(target: int, source: int, start: int, length: int) -> None:
    """Copy part of a file to the current position of `target`."""
    end = start + length
    while start < end:
        if not (sent := os.sendfile(target, source, start, end - start)):
            raise OSError("a file shrank while it was copied")
        start += sent


def _copy_data(old: int, new: int, size: int) -> None:
    """Copy a file's content. Holes stay holes, and a file system that can share blocks does."""
    os.ftruncate(new, size)
    for start, length in data_ranges(old):
        try:
            copied = os.copy_file_range(old, new, length, start, start)
        except OSError as error:
            if error.errno != errno.EXDEV:  # from one file system to another
                raise
            copied = 0
        if copied < length:
            os.lseek(new, start + copied, os.SEEK_SET)
            send_range(new, old, start + copied, length - copied)


def _copy_node(name: str, status: os.stat_result, source: int, target: int) -> None:
    """Copy a symbolic link, a FIFO, a socket or a whiteout."""
    if stat.S_ISLNK(status.st_mode):
        os.symlink(os.readlink(name, dir_fd=source), name, dir_fd=target)
    else:
        os.mknod(name, status.st_mode, 0, dir_fd=target)
    os.chown(name, status.st_uid, status.st_gid, dir_fd=target, follow_symlinks=False)
    os.utime(name, ns=(status.st_atime_ns, status.st_mtime_ns), dir_fd=target, follow_symlinks=False)


def run_as_owner(main: Callable[..., None]) -> None:
    """Call `main` with the command line and rights over all guests' files. An error becomes one line on stderr."""
    try:
        if os.geteuid() != 0:
            become_owner()
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(error.strerror or str(error))
    except (ValueError, tarfile.TarError) as error:
        sys.exit(str(error))
