"""A program that turns a saved image's layer into an OCI tar file for a registry, or back.

Its arguments are `pack|unpack TAR ROOT SCHEME OWNER AMOUNT`. For `pack`, the amount is the id of a guest's single
account. For `unpack`, it is the size limit in MiB.
"""

import os
import stat
import tarfile
from itertools import chain

from traforetto.worker.drivers.container.ids import Owners
from traforetto.worker.drivers.container.programs import attributes
from traforetto.worker.drivers.container.programs.copying import (
    FOLDER,
    READING,
    is_whiteout,
    run_as_owner,
    send_range,
)
from traforetto.worker.drivers.container.programs.unpack import OPAQUE, WHITEOUT, RootFileSystem
from traforetto.worker.host.descriptors import data_ranges, opened

_KINDS = {
    stat.S_IFDIR: tarfile.DIRTYPE,
    stat.S_IFREG: tarfile.REGTYPE,
    stat.S_IFLNK: tarfile.SYMTYPE,
    stat.S_IFIFO: tarfile.FIFOTYPE,
}
_MIN_HOLE_BYTES = 16 * 1024
_MAX_USTAR_BYTES = 8 * 1024**3 - 1


def sparse_header(entry: tarfile.TarInfo, size: int, ranges: list[tuple[int, int]]) -> bytes:
    """All that comes before a sparse file's data: its headers, and the map of where that data belongs."""
    ranges = [*ranges, (size, 0)]  # as GNU tar ends a map, so that a last hole is kept
    table = "".join(f"{number}\n" for number in (len(ranges), *chain(*ranges))).encode()
    table += bytes(-len(table) % tarfile.BLOCKSIZE)
    sparse = {"major": "1", "minor": "0", "name": entry.name, "realsize": str(size)}
    entry.pax_headers = {**entry.pax_headers, **{f"GNU.sparse.{key}": value for key, value in sparse.items()}}
    entry.name = "GNUSparseFile.0/data"
    extended = entry.tobuf(tarfile.PAX_FORMAT)[: -tarfile.BLOCKSIZE]
    entry.size = len(table) + sum(length for _, length in ranges)
    # Python's tarfile loses its place in the archive if a sparse file's stored size is in the pax header.
    last = entry.tobuf(tarfile.GNU_FORMAT if entry.size > _MAX_USTAR_BYTES else tarfile.PAX_FORMAT)
    return extended + last[-tarfile.BLOCKSIZE :] + table


class _Packer:
    """Writes a layer as a tar file. tarfile would keep every entry in memory, and copy in small pieces."""

    def __init__(self, output: int, owners: Owners, single_id: int) -> None:
        self._output = output
        self._owners = owners
        self._single_id = single_id
        self._first_names: dict[int, str] = {}

    def add(self, parent: int, name: str, path: str) -> None:
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
        if name.startswith(WHITEOUT):
            raise ValueError(f"OCI images take the name of /{path[:200]} for a deletion; rename it")
        if is_whiteout(status):
            return self._write(tarfile.TarInfo(path.removesuffix(name) + WHITEOUT + name))
        if stat.S_IFMT(status.st_mode) not in _KINDS:
            return None  # a socket means nothing without its server
        entry = tarfile.TarInfo(path or ".")
        entry.type, entry.mode = _KINDS[stat.S_IFMT(status.st_mode)], stat.S_IMODE(status.st_mode)
        entry.uid, entry.gid = self._id(status.st_uid), self._id(status.st_gid)
        entry.mtime = int(status.st_mtime)
        if entry.issym():
            entry.linkname = os.readlink(name, dir_fd=parent)
        elif entry.isreg() and status.st_nlink > 1:
            first_name = self._first_names.setdefault(status.st_ino, path)
            if first_name != path:
                entry.type, entry.linkname = tarfile.LNKTYPE, first_name
        if not entry.isreg() and not entry.isdir():
            return self._write(entry)
        with opened(name, READING, parent) as file:
            return self._add_opened(entry, file, status.st_size, f"{path}/" if path else "")

    def _add_opened(self, entry: tarfile.TarInfo, file: int, size: int, prefix: str) -> None:
        names = os.listxattr(file)
        entry.pax_headers = {
            attributes.IN_TAR + name: os.fsdecode(
                attributes.with_ids(name, os.getxattr(file, name), self._id, 0)
            )
            for name in sorted(filter(attributes.is_own, names))
        }
        if entry.isreg():
            self._add_content(entry, file, size)
            return
        self._write(entry)
        if attributes.overlay_mark(self._owners.scheme, "opaque") in names:
            self._write(tarfile.TarInfo(prefix + OPAQUE))
        for name in sorted(os.listdir(file)):
            self.add(file, name, prefix + name)

    def _add_content(self, entry: tarfile.TarInfo, file: int, size: int) -> None:
        """Write a regular file: as a sparse one of the pax format 1.0 if it has large holes, and otherwise whole."""
        ranges = list(data_ranges(file))
        if size - sum(length for _, length in ranges) < _MIN_HOLE_BYTES:
            ranges, entry.size = [(0, size)], size
            self._write(entry)
        else:
            os.write(self._output, sparse_header(entry, size, ranges))
        for start, length in ranges:
            send_range(self._output, file, start, length)
        os.write(self._output, bytes(-sum(length for _, length in ranges) % tarfile.BLOCKSIZE))

    def _id(self, on_disk: int) -> int:
        return self._single_id if self._owners.scheme == "single" else self._owners.in_guest(on_disk)

    def _write(self, entry: tarfile.TarInfo) -> None:
        os.write(self._output, entry.tobuf(tarfile.PAX_FORMAT))


class _Layer(RootFileSystem):
    """Unpacks one layer by itself, and keeps its whiteouts as an overlay's marks, for the layers below."""

    keeps_top = True

    def hide(self, folder: str, whiteout: str) -> None:
        made = self.make_folder(folder)
        if whiteout == OPAQUE:
            os.setxattr(made, attributes.overlay_mark(self.owners.scheme, "opaque"), b"y")
        elif whiteout.removeprefix(WHITEOUT) not in ("", ".", ".."):
            os.mknod(f"{made}/{whiteout.removeprefix(WHITEOUT)}", stat.S_IFCHR)


def main(action: str, tar: str, root: str, scheme: str, owner: str, amount: str) -> None:
    owners = Owners.from_words(scheme, owner)
    os.umask(0o022)
    if action == "unpack":
        _Layer(root, owners, int(amount) << 20).apply(tar)
        return
    output = os.open(tar, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
    _Packer(output, owners, int(amount)).add(os.open(root, FOLDER), ".", "")
    os.write(output, bytes(2 * tarfile.BLOCKSIZE))


if __name__ == "__main__":
    run_as_owner(main)
