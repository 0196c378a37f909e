"""A program that makes a new layer share the files that an earlier one has too: `NEW EARLIER`.

A file at the same path, with the same content and attributes, becomes a hard link to the earlier one. Both layers stay
whole, so either can be deleted or pushed without the other. It prints the bytes that were freed.
"""

import os
import stat
import sys
from contextlib import suppress

from traforetto.worker.host.as_owner import become_owner
from traforetto.worker.host.copying import FOLDER, READING, data_ranges

_PIECE_BYTES = 1024 * 1024


class _Linker:
    def __init__(self, scratch: int) -> None:
        self.freed_bytes = 0
        self._scratch = scratch
        self._linked: set[int] = set()

    def folder(self, new: int, earlier: int) -> None:
        times = os.fstat(new)
        for name in os.listdir(new):
            facts = os.stat(name, dir_fd=new, follow_symlinks=False)
            with suppress(FileNotFoundError):
                before = os.stat(name, dir_fd=earlier, follow_symlinks=False)
                if stat.S_ISDIR(facts.st_mode) and stat.S_ISDIR(before.st_mode):
                    inner = [os.open(name, FOLDER, dir_fd=parent) for parent in (new, earlier)]
                    self.folder(*inner)
                    for descriptor in inner:
                        os.close(descriptor)
                elif self._may_link(facts, before) and _same_file(name, new, earlier):
                    self._link(name, new, earlier, facts, before)
        os.utime(new, ns=(times.st_atime_ns, times.st_mtime_ns))

    def _may_link(self, facts: os.stat_result, before: os.stat_result) -> bool:
        """Within one layer, names that were one file stay one, and names that were two stay two."""
        fields = ("st_mode", "st_uid", "st_gid", "st_size", "st_mtime_ns")
        alike = all(getattr(facts, field) == getattr(before, field) for field in fields)
        return (
            alike
            and stat.S_ISREG(facts.st_mode)
            and facts.st_nlink == 1
            and before.st_ino not in self._linked
        )

    def _link(self, name: str, new: int, earlier: int, facts: os.stat_result, before: os.stat_result) -> None:
        try:
            os.link(name, "link", src_dir_fd=earlier, dst_dir_fd=self._scratch, follow_symlinks=False)
        except OSError:
            return  # as when it has all the links that a file may have, so the copy stays
        os.rename("link", name, src_dir_fd=self._scratch, dst_dir_fd=new)
        self._linked.add(before.st_ino)
        self.freed_bytes += facts.st_blocks * 512


def _same_file(name: str, *folders: int) -> bool:
    one, other = files = [os.open(name, READING, dir_fd=folder) for folder in folders]
    try:
        return _attributes(one) == _attributes(other) and all(
            os.pread(one, _PIECE_BYTES, position) == os.pread(other, _PIECE_BYTES, position)
            for start, length in {*data_ranges(one), *data_ranges(other)}
            for position in range(start, start + length, _PIECE_BYTES)
        )
    finally:
        for file in files:
            os.close(file)


def _attributes(file: int) -> dict[str, bytes]:
    return {name: os.getxattr(file, name) for name in os.listxattr(file)}


def main(new: str, earlier: str) -> None:
    if os.geteuid() != 0:
        become_owner()
    linker = _Linker(os.open(os.path.dirname(new), FOLDER))
    linker.folder(os.open(new, FOLDER), os.open(earlier, FOLDER))
    print(linker.freed_bytes)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as failure:
        sys.exit(failure.strerror or str(failure))
