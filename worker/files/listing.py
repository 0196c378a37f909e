"""Parses what `stat` prints in a guest into file entries, and sorts a large directory a piece at a time."""

import heapq
import posixpath
import stat
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import Any, Literal

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import FileEntry, FileInfo
from traforetto.worker.ssh.channel import guest_unreachable

_MAX_BYTES = 32 * limits.MIB
_MAX_ENTRY_BYTES = 8 * limits.KIB
_BATCH_ENTRIES = 200
_LATEST_SECOND = 253402300799  # the end of the year 9999
_KINDS: dict[int, Literal["file", "directory", "symlink"]] = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
}
_Row = tuple[str, int, int, int, str, str]  # name, mode, size, time, owner and group


class Listing:
    """Collects entries of the form `./PATH//MODE/SIZE/TIME/OWNER/GROUP//`. No path has two slashes together."""

    def __init__(self) -> None:
        self.size = 0
        self._runs: list[list[_Row]] = []
        self._count = 0
        self._unfinished = b""

    def add(self, data: bytes) -> None:
        self.size += len(data)
        parts = (self._unfinished + data).split(b"//")
        whole = (len(parts) - 1) // 2 * 2
        self._count += whole // 2
        if self._count > limits.MAX_DIRECTORY_ENTRIES or self.size > _MAX_BYTES:
            message = f"path: over {limits.MAX_DIRECTORY_ENTRIES:,} entries; list it with an exec"
            raise ApiError("directory_too_large", message)
        self._unfinished = b"//".join(parts[whole:])
        if len(self._unfinished) > _MAX_ENTRY_BYTES:
            raise _malformed()
        try:
            run = sorted(map(_row, parts[:whole:2], parts[1:whole:2]))
        except ValueError:
            raise _malformed() from None
        if run:
            self._runs.append(run)

    def batches(self) -> Iterator[list[FileEntry]]:
        if self._unfinished.strip():
            raise _malformed()
        rows = heapq.merge(*self._runs)
        while batch := [_entry(*row) for row in islice(rows, _BATCH_ENTRIES)]:
            yield batch


def info_of(output: bytes) -> FileInfo:
    """Parse one entry with its whole path. A link's is followed by its text and its target's, each after a NUL."""
    own, *link = output.split(b"\0")
    try:
        path, *metadata = _lone_row(own)
        path = posixpath.normpath(path).replace("//", "/")
        entry = _entry(posixpath.basename(path) or "/", *metadata)
        info = FileInfo(**entry.model_dump(), path=path)
        if link:
            text, target = link
            info.link_target = text.removesuffix(b"\n").decode(errors="replace")
            info.target_type = _entry(*_lone_row(target)).type if target else None
    except ValueError:
        raise _malformed() from None
    return info


def _lone_row(output: bytes) -> tuple[Any, ...]:
    path, metadata, _ = output.rsplit(b"//", 2)
    return _row(path, metadata)


def _row(name: bytes, metadata: bytes) -> _Row:
    mode_hex, size, modified, owner, group = metadata.decode(errors="replace").split("/")
    path = name.removeprefix(b"\n").removeprefix(b"./").decode(errors="replace")
    return path, int(mode_hex, 16) & 0xFFFF, int(size), int(modified), owner, group


def _entry(name: str, mode: int, size: int, modified: int, owner: str, group: str) -> FileEntry:
    return FileEntry(
        owner=owner,
        group=group,
        name=name,
        type=_KINDS.get(stat.S_IFMT(mode), "other"),
        size=size,
        mode=f"{stat.S_IMODE(mode):03o}",
        modified_at=datetime.fromtimestamp(min(max(modified, -(2**35)), _LATEST_SECOND), UTC),
    )


def _malformed() -> ApiError:
    return guest_unreachable("the guest's listing makes no sense")
