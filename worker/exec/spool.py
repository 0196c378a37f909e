"""The output of an exec or a main process, as numbered frames on disk, so that memory stays flat if nobody reads.

The frames count from 1, and the oldest are dropped a file at a time.
"""

import os
import struct
from array import array
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.common.api.limits import KIB, MIB
from traforetto.worker.host.freeing import unlink_in_background

_HEADER = struct.Struct("<BI")
_STREAMS: tuple[Stream, Stream] = ("stdout", "stderr")
_SEGMENT_BYTES = 4 * MIB
_MIN_RETAINED_BYTES = 64 * KIB
_SEGMENT_FRAMES = 16384


class OutputDisk(Protocol):
    """A sandbox's share of the worker's disk."""

    @property
    def short(self) -> bool:
        """Whether space is so short that old output should be dropped."""

    @property
    def full(self) -> bool:
        """Whether its client has used up its share."""

    def grew(self, change_bytes: int) -> None: ...


class OutputCounts(NamedTuple):
    """How many frames there have been, and how many bytes of each stream."""

    frames: int = 0
    stdout: int = 0
    stderr: int = 0


@dataclass(slots=True)
class _Segment:
    first: int
    size: int


def segments_in(directory: Path) -> Mapping[str, list[tuple[int, int]]]:
    """List each spool's files, by its name, as their first watermarks and sizes."""
    found: dict[str, list[tuple[int, int]]] = {}
    for path in directory.glob("*.*"):
        if path.suffix[1:].isdigit():
            found.setdefault(path.stem, []).append((int(path.suffix[1:]), path.stat().st_size))
    return found


class Spool:
    def __init__(
        self,
        directory: Path,
        name: str,
        keep_bytes: int,
        on_growth: Callable[[int], None] = lambda change: None,
        stored: Iterable[tuple[int, int]] = (),
        last: int = 0,
    ) -> None:
        """Open a spool. `on_growth` is told each change to the bytes on disk, but not those that are `stored`."""
        self.on_rotate: Callable[[], None] = lambda: None  # before a file is dropped, or another is begun
        self._on_growth = on_growth
        self._totals = [0, 0]
        self._directory = directory
        self._name = name
        self._keep_bytes = keep_bytes
        self._segments = [_Segment(first, size) for first, size in sorted(stored)]
        self._writer: int | None = None
        self._written = array("I", [0])  # the offsets of the frames in the file that is being written
        self._scanned: tuple[int, array[int]] | None = None
        self.disk_bytes = sum(segment.size for segment in self._segments)
        self.last = last
        if self._segments and not last:
            self.last = self._segments[-1].first + len(self._offsets(self._segments[-1])) - 2

    @property
    def first(self) -> int:
        return self._segments[0].first if self._segments else self.last + 1

    @property
    def stored(self) -> tuple[tuple[int, int], ...]:
        """Its files, in the form from which another `Spool` can read them."""
        return tuple((segment.first, segment.size) for segment in self._segments)

    @property
    def counts(self) -> OutputCounts:
        return OutputCounts(self.last, *self._totals)

    def resume_counts(self, known: OutputCounts) -> None:
        """Count on after a restart from `known`, the counts as they were at the last rotation."""
        self.last, cursor, self._totals = max(self.last, known.frames), known.frames, list(known[1:])
        while page := self.read(cursor, MIB, _SEGMENT_FRAMES):
            cursor = page[-1][0]
            for _, stream, data in page:
                self._totals[_STREAMS.index(stream)] += len(data)

    def append(self, stream: Stream, data: bytes, frame_bytes: int = _SEGMENT_BYTES) -> None:
        is_full = self._written[-1] >= _SEGMENT_BYTES or len(self._written) > _SEGMENT_FRAMES
        if self._writer is None or is_full:
            self._writer = self._begin_segment()
        number, whole, parts, ends = _STREAMS.index(stream), memoryview(data), [], [self._written[-1]]
        for start in range(0, len(data) or 1, frame_bytes):
            piece = whole[start : start + frame_bytes]
            parts += [memoryview(_HEADER.pack(number, len(piece))), piece]
            ends.append(ends[-1] + _HEADER.size + len(piece))
        size = ends[-1] - ends[0]
        try:
            done = os.writev(self._writer, parts)
            while done < size:
                done += os.write(self._writer, b"".join(parts)[done:])
        except OSError:
            self.close()  # readers ignore the torn frame, and nothing may follow it in this file
            raise
        self._written.extend(ends[1:])
        self._segments[-1].size += size
        self._grow(size)
        self.last += len(ends) - 1
        self._totals[number] += len(data)
        while len(self._segments) > 1 and self._payload_after_oldest() >= self._keep_bytes:
            self.drop_oldest()

    def read(self, cursor: int, max_bytes: int, max_frames: int) -> list[tuple[int, Stream, bytes]]:
        """Return some frames after `cursor`: at least one, if there is one."""
        if cursor >= self.last:
            return []
        if cursor + 1 < self.first:
            raise ApiError(
                "output_expired",
                f"the output after cursor {cursor} is no longer kept; read on from cursor {self.first - 1}",
                first_cursor=self.first - 1,
            )
        try:
            # A write that a full disk cut short can have left whole frames in the file, past the last that counts.
            return self._read(cursor, max_bytes, min(max_frames, self.last - cursor))
        except FileNotFoundError:  # a slow reader can outlast its sandbox
            raise ApiError("sandbox_not_found", "the sandbox was deleted, and its output with it") from None

    def _read(self, cursor: int, max_bytes: int, max_frames: int) -> list[tuple[int, Stream, bytes]]:
        segment = self._segments[bisect_right(self._segments, cursor + 1, key=lambda each: each.first) - 1]
        offsets = self._offsets(segment)
        start = cursor + 1 - segment.first
        stop = max(start + 1, min(bisect_right(offsets, offsets[start] + max_bytes) - 1, start + max_frames))
        with open(self._path(segment), "rb", buffering=0) as file:
            block = os.pread(file.fileno(), offsets[stop] - offsets[start], offsets[start])
        frames = []
        for index in range(start, stop):
            begin, end = offsets[index] - offsets[start], offsets[index + 1] - offsets[start]
            frames.append((segment.first + index, _STREAMS[block[begin]], block[begin + _HEADER.size : end]))
        return frames

    def drop_oldest(self) -> bool:
        """Delete the oldest file. Return False if only the one that is being written is left."""
        if len(self._segments) <= (self._writer is not None):
            return False
        self.on_rotate()
        oldest = self._segments.pop(0)
        self._scanned = self._scanned if self._segments else None
        self._grow(-oldest.size)
        unlink_in_background(self._path(oldest))
        return True

    def shed(self, needed_after: int | None = None) -> None:
        """Free space on a disk that is short: keep only the last few frames, and those after a reader's cursor."""
        while len(self._segments) > 1 and self.disk_bytes - self._segments[0].size >= _MIN_RETAINED_BYTES:
            if needed_after is not None and self._segments[1].first > needed_after + 1:
                break
            self.drop_oldest()
        if self._written[-1] >= _MIN_RETAINED_BYTES:
            self.close()

    def close(self) -> None:
        if self._writer is not None:
            os.close(self._writer)
            self._writer = None
            self._written = array("I", [0])

    def _grow(self, change_bytes: int) -> None:
        self.disk_bytes += change_bytes
        self._on_growth(change_bytes)

    def _payload_after_oldest(self) -> int:
        frames = self.last - self._segments[1].first + 1
        return self.disk_bytes - self._segments[0].size - frames * _HEADER.size

    def _begin_segment(self) -> int:
        self.close()
        if self._segments:
            self.on_rotate()
        if not self._segments and not os.path.isdir(self._directory):
            self._directory.mkdir(parents=True)
        elif self._segments and self._segments[-1].first > self.last:
            self._grow(-self._segments.pop().size)  # it holds only a torn frame
        segment = _Segment(self.last + 1, 0)
        writer = os.open(self._path(segment), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        self._segments.append(segment)
        self._scanned = None
        return writer

    def _offsets(self, segment: _Segment) -> "array[int]":
        """Return where each whole frame of the file starts, and where the last one ends."""
        if self._writer is not None and segment is self._segments[-1]:
            return self._written
        if self._scanned is None or self._scanned[0] != segment.first:
            offsets = array("I", [0])
            with open(self._path(segment), "rb") as file:
                while len(header := file.read(_HEADER.size)) == _HEADER.size:
                    end = offsets[-1] + _HEADER.size + _HEADER.unpack(header)[1]
                    if end > segment.size:
                        break
                    offsets.append(file.seek(end))
            self._scanned = (segment.first, offsets)
        return self._scanned[1]

    def _path(self, segment: _Segment) -> str:
        return f"{self._directory}/{self._name}.{segment.first}"
