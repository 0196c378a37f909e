"""Copying a guest's files as they are. Each name is opened relative to its open folder, and never through a link."""

import errno
import os
import stat
from collections.abc import Callable, Iterator

DEEPEST = 400
READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
FOLDER = READING | os.O_DIRECTORY


class Copier:
    """Files that were one stay one."""

    def __init__(self, top: int, keeps_attribute: Callable[[str], bool]) -> None:
        self._top = top
        self._keeps_attribute = keeps_attribute
        self._first_names: dict[tuple[int, int], str] = {}

    def file(self, name: str, facts: os.stat_result, source: int, target: int, path: str) -> None:
        """Anything but a folder. `path` leads from the top to `target`."""
        if not stat.S_ISREG(facts.st_mode):
            return _copy_node(name, facts, source, target)
        if facts.st_nlink > 1:
            first = self._first_names.setdefault((facts.st_dev, facts.st_ino), path + name)
            if first != path + name:
                return os.link(first, name, src_dir_fd=self._top, dst_dir_fd=target, follow_symlinks=False)
        old = os.open(name, READING, dir_fd=source)
        new = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=target)
        _copy_data(old, new, facts.st_size)
        self.attributes(old, new, facts)
        os.close(old)
        return os.close(new)

    def attributes(self, old: int, new: int, facts: os.stat_result) -> None:
        os.chown(new, facts.st_uid, facts.st_gid)
        for name in filter(self._keeps_attribute, os.listxattr(old)):
            os.setxattr(new, name, os.getxattr(old, name))
        os.chmod(new, stat.S_IMODE(facts.st_mode))
        os.utime(new, ns=(facts.st_atime_ns, facts.st_mtime_ns))


def new_folder(name: str, parent: int, path: str) -> int:
    if path.count("/") >= DEEPEST:
        raise OSError(f"its folders are nested more than {DEEPEST} deep")
    os.mkdir(name, 0o700, dir_fd=parent)
    return os.open(name, FOLDER, dir_fd=parent)


def is_whiteout(facts: os.stat_result) -> bool:
    """An overlay marks a deleted file with the device 0:0."""
    return stat.S_ISCHR(facts.st_mode) and facts.st_rdev == 0


def data_ranges(file: int) -> Iterator[tuple[int, int]]:
    """The start and the length of each part of an open file that is not a hole."""
    end, size = 0, os.fstat(file).st_size
    while end < size:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        end = os.lseek(file, start, os.SEEK_HOLE)
        yield start, end - start


def send_range(target: int, source: int, start: int, length: int) -> None:
    """Copy part of a file to where `target` stands."""
    end = start + length
    while start < end:
        if not (sent := os.sendfile(target, source, start, end - start)):
            raise OSError("a file shrank while it was copied")
        start += sent


def _copy_data(old: int, new: int, size: int) -> None:
    """Holes stay holes, and a file system that can share blocks does."""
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


def _copy_node(name: str, facts: os.stat_result, source: int, target: int) -> None:
    """A link, a FIFO, a socket, or a whiteout."""
    if stat.S_ISLNK(facts.st_mode):
        os.symlink(os.readlink(name, dir_fd=source), name, dir_fd=target)
    else:
        os.mknod(name, facts.st_mode, 0, dir_fd=target)
    os.chown(name, facts.st_uid, facts.st_gid, dir_fd=target, follow_symlinks=False)
    os.utime(name, ns=(facts.st_atime_ns, facts.st_mtime_ns), dir_fd=target, follow_symlinks=False)
