"""A program that works on a guest's upper layers: `copy SOURCE TARGET`, `size FOLDER`, or `flush FOLDER`.

It is a process of its own so that, in a user namespace, a worker that is not root can read what a
guest has made unreadable. Each name is opened relative to its open folder, and never through a link.
"""

import errno
import os
import stat
import sys
from contextlib import suppress
from itertools import islice

from traforetto.worker.drivers.as_owner import become_owner

_DEEPEST = 400
_MOST_FLUSHED = 500  # past this many, one by one is slower than the whole file system
# An overlay's own marks are under the first, or the second where root mounts it.
_COPIED_ATTRIBUTES = ("user.", "trusted.overlay.", "system.posix_acl_", "security.capability")
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_FOLDER = _READING | os.O_DIRECTORY


class _Copy:
    def __init__(self, target: int) -> None:
        self._top = target
        self._first_names: dict[tuple[int, int], str] = {}

    def folder(self, source: int, target: int, path: str) -> None:
        if path.count("/") > _DEEPEST:
            raise OSError(f"its folders are nested more than {_DEEPEST} deep")
        for name in os.listdir(source):
            facts = os.stat(name, dir_fd=source, follow_symlinks=False)
            if facts.st_nlink > 1 and stat.S_ISREG(facts.st_mode):
                first = self._first_names.setdefault((facts.st_dev, facts.st_ino), path + name)
                if first != path + name:
                    os.link(first, name, src_dir_fd=self._top, dst_dir_fd=target, follow_symlinks=False)
                    continue
            if stat.S_ISDIR(facts.st_mode):
                os.mkdir(name, 0o700, dir_fd=target)
                old, new = os.open(name, _FOLDER, dir_fd=source), os.open(name, _FOLDER, dir_fd=target)
                self.folder(old, new, f"{path}{name}/")
            elif stat.S_ISREG(facts.st_mode):
                old = os.open(name, _READING, dir_fd=source)
                new = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=target)
                _copy_data(old, new, facts.st_size)
            else:
                _copy_node(name, facts, source, target)
                continue
            _copy_attributes(old, new, facts)
            os.close(old)
            os.close(new)


def _copy_data(old: int, new: int, size: int) -> None:
    """Holes stay holes, and a file system that can share blocks does."""
    os.ftruncate(new, size)
    position = 0
    while position < size:
        try:
            position = os.lseek(old, position, os.SEEK_DATA)
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        count = os.lseek(old, position, os.SEEK_HOLE) - position
        if not (copied := os.copy_file_range(old, new, count, position, position)):
            return
        position += copied


def _copy_node(name: str, facts: os.stat_result, source: int, target: int) -> None:
    """A link, a FIFO, a socket, or the device 0:0 with which an overlay marks a deleted file."""
    if stat.S_ISLNK(facts.st_mode):
        os.symlink(os.readlink(name, dir_fd=source), name, dir_fd=target)
    else:
        os.mknod(name, facts.st_mode, 0, dir_fd=target)
    os.chown(name, facts.st_uid, facts.st_gid, dir_fd=target, follow_symlinks=False)
    os.utime(name, ns=(facts.st_atime_ns, facts.st_mtime_ns), dir_fd=target, follow_symlinks=False)


def _copy_attributes(old: int, new: int, facts: os.stat_result) -> None:
    os.chown(new, facts.st_uid, facts.st_gid)
    for name in os.listxattr(old):
        if name.startswith(_COPIED_ATTRIBUTES):
            os.setxattr(new, name, os.getxattr(old, name))
    os.chmod(new, stat.S_IMODE(facts.st_mode))
    os.utime(new, ns=(facts.st_atime_ns, facts.st_mtime_ns))


def _flush(top: str) -> None:
    """Only its own files where they are few, so that it does not wait for what other guests have written."""
    paths = [top]
    with suppress(OSError):
        for folder in paths:
            if len(paths) > _MOST_FLUSHED:
                break
            if os.path.isdir(folder):
                with os.scandir(folder) as entries:
                    wanted = (
                        e
                        for e in entries
                        if e.is_file(follow_symlinks=False) or e.is_dir(follow_symlinks=False)
                    )
                    paths += [entry.path for entry in islice(wanted, _MOST_FLUSHED)]
        else:
            for path in paths:
                os.fsync(descriptor := os.open(path, _READING))
                os.close(descriptor)
            return
    os.execvp("sync", ["sync", "-f", top])


def main(action: str, *paths: str) -> None:
    if os.geteuid() != 0:
        become_owner()
    if action == "size":
        os.execvp("du", ["du", "-skx", *paths])
    if action == "flush":
        return _flush(*paths)
    os.umask(0)
    source, target = (os.open(path, _FOLDER) for path in paths)
    return _Copy(target).folder(source, target, "")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as failure:
        sys.exit(failure.strerror or str(failure))
