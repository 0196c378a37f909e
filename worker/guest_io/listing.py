"""A folder's entries as the guest lists them, parsed and sorted a piece at a time."""

import heapq
import stat
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import islice
from typing import Literal

from traforetto.common import limits
from traforetto.common.errors import ApiError
from traforetto.common.models import FileEntry
from traforetto.worker.guest_io.channel import guest_unreachable

_MOST_BYTES = 32 * limits.MIB
_LONGEST_ENTRY_BYTES = 8 * limits.KIB
_BATCH_ENTRIES = 200
_LATEST_SECOND = 253402300799  # the end of the year 9999
_KINDS: dict[int, Literal["file", "directory", "symlink"]] = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
}
_Row = tuple[str, int, int, int]  # name, mode, size and time


class Listing:
    """The guest writes `./NAME/MODE SIZE TIME ` for each entry. No name can hold a slash."""

    def __init__(self) -> None:
        self.size = 0
        self._runs: list[list[_Row]] = []
        self._count = 0
        self._unfinished = b""

    def add(self, data: bytes) -> None:
        self.size += len(data)
        _, *parts = (text := self._unfinished + data).split(b"/")
        # An entry's facts are whole only once the next entry begins.
        whole = max(len(parts) - 1, 0) // 2 * 2
        self._count += whole // 2
        if self._count + (len(parts) > whole) > limits.MAX_DIRECTORY_ENTRIES or self.size > _MOST_BYTES:
            message = f"path: over {limits.MAX_DIRECTORY_ENTRIES:,} entries; list it with an exec"
            raise ApiError("directory_too_large", message)
        self._unfinished = b"/".join([b"", *parts[whole:]]) if parts else text
        if len(self._unfinished) > _LONGEST_ENTRY_BYTES:
            raise _nonsense()
        self._add_run(parts[:whole])

    def batches(self) -> Iterator[list[FileEntry]]:
        self._add_run(self._unfinished.split(b"/")[1:])
        rows = heapq.merge(*self._runs)
        while batch := [_entry(*row) for row in islice(rows, _BATCH_ENTRIES)]:
            yield batch

    def _add_run(self, parts: list[bytes]) -> None:
        try:
            run = sorted(_row(name, facts) for name, facts in zip(parts[::2], parts[1::2], strict=True))
        except ValueError:
            raise _nonsense() from None
        if run:
            self._runs.append(run)


def _row(name: bytes, facts: bytes) -> _Row:
    mode_hex, size, modified, *_ = facts.split()
    return name.decode(errors="replace"), int(mode_hex, 16) & 0xFFFF, int(size), int(modified)


def _entry(name: str, mode: int, size: int, modified: int) -> FileEntry:
    return FileEntry(
        name=name,
        type=_KINDS.get(stat.S_IFMT(mode), "other"),
        size=size,
        mode=f"{stat.S_IMODE(mode):03o}",
        modified_at=datetime.fromtimestamp(min(max(modified, -(2**35)), _LATEST_SECOND), UTC),
    )


def _nonsense() -> ApiError:
    return guest_unreachable("the guest's listing makes no sense")
