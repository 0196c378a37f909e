"""A program that makes a new layer share the files that an earlier one has too: `NEW EARLIER`.

A file at the same path, with the same content and attributes, becomes a hard link to the earlier one. Both layers stay
whole, so either can be deleted or pushed without the other. It prints the bytes that were freed.
"""

import os
import stat
from contextlib import suppress

from traforetto.worker.drivers.container.programs.copying import FOLDER, READING, run_as_owner
from traforetto.worker.host.descriptors import data_ranges, opened

_PIECE_BYTES = 1024 * 1024


class _Linker:
    def __init__(self, scratch: int) -> None:
        self.freed_bytes = 0
        self._scratch = scratch
        self._linked: set[int] = set()

    def folder(self, new: int, earlier: int) -> None:
        times = os.fstat(new)
        for name in os.listdir(new):
            status = os.stat(name, dir_fd=new, follow_symlinks=False)
            with suppress(FileNotFoundError):
                before = os.stat(name, dir_fd=earlier, follow_symlinks=False)
                if stat.S_ISDIR(status.st_mode) and stat.S_ISDIR(before.st_mode):
                    with opened(name, FOLDER, new) as one, opened(name, FOLDER, earlier) as other:
                        self.folder(one, other)
                elif self._may_link(status, before) and _same_file(name, new, earlier):
                    self._link(name, new, earlier, before.st_ino, status.st_blocks)
        os.utime(new, ns=(times.st_atime_ns, times.st_mtime_ns))

    def _may_link(self, status: os.stat_result, before: os.stat_result) -> bool:
        """Whether two files look alike, and a link would neither split nor join files within the new layer."""
        fields = ("st_mode", "st_uid", "st_gid", "st_size", "st_mtime_ns")
        alike = all(getattr(status, field) == getattr(before, field) for field in fields)
        return (
            alike
            and stat.S_ISREG(status.st_mode)
            and status.st_nlink == 1
            and before.st_ino not in self._linked
        )

    def _link(self, name: str, new: int, earlier: int, inode: int, blocks: int) -> None:
        try:
            os.link(name, "link", src_dir_fd=earlier, dst_dir_fd=self._scratch, follow_symlinks=False)
        except OSError:
            return  # as when it has all the links that a file may have, so the copy stays
        os.rename("link", name, src_dir_fd=self._scratch, dst_dir_fd=new)
        self._linked.add(inode)
        self.freed_bytes += blocks * 512


def _same_file(name: str, new: int, earlier: int) -> bool:
    with opened(name, READING, new) as one, opened(name, READING, earlier) as other:
        return _attributes(one) == _attributes(other) and all(
            os.pread(one, _PIECE_BYTES, position) == os.pread(other, _PIECE_BYTES, position)
            for start, length in {*data_ranges(one), *data_ranges(other)}
            for position in range(start, start + length, _PIECE_BYTES)
        )


def _attributes(file: int) -> dict[str, bytes]:
    return {name: os.getxattr(file, name) for name in os.listxattr(file)}


def main(new: str, earlier: str) -> None:
    linker = _Linker(os.open(os.path.dirname(new), FOLDER))
    linker.folder(os.open(new, FOLDER), os.open(earlier, FOLDER))
    print(linker.freed_bytes)


if __name__ == "__main__":
    run_as_owner(main)
