"""Packs and unpacks local directories as tar archives, for uploads and downloads. A guest's archive is hostile."""

import os
import shutil
import stat
import tarfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO

from traforetto.common.api import limits
from traforetto.errors import FileError, LimitError

CHUNK_BYTES = 256 * limits.KIB
_MAX_ENTRIES = 1_000_000
_MAX_HEADER_BYTES = limits.MIB


def entries_of(folder: Path) -> list[tarfile.TarInfo]:
    """List files, directories and links, top down. Links are not followed; sockets and devices are left out."""
    top = tarfile.TarInfo(".")
    top.type, top.mode = tarfile.DIRTYPE, stat.S_IMODE(folder.stat().st_mode)
    entries, pending = [top], [""]
    while pending:
        prefix = pending.pop()
        for name in sorted(os.listdir(folder / prefix)):
            path = folder / prefix / name
            if (entry := entry_of(path, prefix + name, path.lstat())) is not None:
                entries.append(entry)
                if entry.isdir():
                    pending.append(f"{entry.name}/")
    return entries


def entry_of(path: Path, name: str, metadata: os.stat_result) -> tarfile.TarInfo | None:
    """The archive entry for a file, a directory or a link. None for a socket or a device."""
    entry = tarfile.TarInfo(name)
    entry.mode, entry.mtime = stat.S_IMODE(metadata.st_mode), int(metadata.st_mtime)
    if stat.S_ISDIR(metadata.st_mode):
        entry.type = tarfile.DIRTYPE
    elif stat.S_ISLNK(metadata.st_mode):
        entry.type, entry.linkname = tarfile.SYMTYPE, os.readlink(path)
    elif stat.S_ISREG(metadata.st_mode):
        entry.size = metadata.st_size
    else:
        return None
    return entry


def file_chunks(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while size:
            if not (chunk := file.read(min(size, CHUNK_BYTES))):
                raise FileError(f"{path} shrank while it was being copied; copy it again")
            size -= len(chunk)
            yield chunk


def packed(folder: Path, entries: list[tarfile.TarInfo]) -> Iterator[bytes]:
    return tar_of(
        (one, partial(file_chunks, folder / one.name, one.size) if one.size else tuple) for one in entries
    )


def tar_of(items: Iterable[tuple[tarfile.TarInfo, Callable[[], Iterable[bytes]]]]) -> Iterator[bytes]:
    batch = bytearray()
    for entry, chunks in items:
        header = entry.tobuf(tarfile.PAX_FORMAT if entry.pax_headers else tarfile.GNU_FORMAT)
        for chunk in chain([header], chunks()):
            batch += chunk
            if len(batch) >= CHUNK_BYTES:
                yield bytes(batch)
                batch.clear()
        batch += bytes(-entry.size % tarfile.BLOCKSIZE)
    yield bytes(batch) + bytes(2 * tarfile.BLOCKSIZE)


def unpack(archive: IO[bytes], target: Path, max_bytes: int) -> None:
    """Unpack into `target`. Links are made as they are, wherever they point, and nothing is written through one."""
    new = not target.is_dir()
    target.mkdir(parents=True, exist_ok=True)
    # A folder that was there keeps its own mode: it may be the current one, or a home.
    top_mode = _make_writable(target)
    folders: list[tuple[Path, int]] = []
    files: set[Path] = set()
    try:
        with tarfile.open(fileobj=archive, mode="r:", tarinfo=BoundedInfo) as tar:
            for count, entry in enumerate(tar):
                max_bytes -= max(entry.size, 0)
                if max_bytes < 0 or count >= _MAX_ENTRIES:
                    raise LimitError(f"the folder is over max_bytes, or over {_MAX_ENTRIES:,} entries")
                path = _safe_path(target, entry.name)
                if path == target:
                    top_mode = entry.mode & 0o777 if new and entry.isdir() else top_mode
                    continue
                if entry.isdir():
                    if path.is_symlink() or not path.is_dir():
                        path.unlink(missing_ok=True)
                        path.mkdir(0o700)
                    _make_writable(path)
                    folders.append((path, entry.mode))
                elif entry.isreg() or entry.issym() or entry.islnk():
                    files.discard(path)
                    path.unlink(missing_ok=True)
                    _create(tar, entry, target, path, files)
    except (tarfile.TarError, ValueError, OverflowError, RecursionError) as error:
        raise FileError(f"the guest's archive of the folder is damaged: {error}") from None
    # Last, since a read-only folder could not have been filled. No entry can replace a folder.
    for path, mode in reversed(folders):
        path.chmod(mode & 0o777)
    if top_mode != stat.S_IMODE(target.stat().st_mode):
        target.chmod(top_mode)


def _make_writable(folder: Path) -> int:
    """Make a directory writable, which an earlier copy may have left read-only. Return the mode that it had."""
    mode = stat.S_IMODE(folder.stat().st_mode)
    if not os.access(folder, os.W_OK | os.X_OK):
        folder.chmod(mode | 0o700)
    return mode


def _create(tar: tarfile.TarFile, entry: tarfile.TarInfo, target: Path, path: Path, files: set[Path]) -> None:
    if entry.issym():
        path.symlink_to(entry.linkname)
        return
    if entry.islnk():
        source = _safe_path(target, entry.linkname)
        if source not in files or source.is_symlink():
            raise FileError(f"the guest's {entry.name!r} is a hard link to something outside the copy")
        path.hardlink_to(source)
    else:
        with path.open("xb") as file:
            content = tar.extractfile(entry)
            assert content is not None
            shutil.copyfileobj(content, file, CHUNK_BYTES)
        path.chmod(entry.mode & 0o777)
        os.utime(path, (entry.mtime, entry.mtime))
    files.add(path)


def _safe_path(target: Path, name: str) -> Path:
    relative = Path(name)
    if relative.anchor or ".." in relative.parts:
        raise FileError(f"the guest's {name!r} would land outside {target}")
    parent = target
    for part in relative.parts[:-1]:
        parent /= part
        if parent.is_symlink():
            raise FileError(f"the guest's {name!r} would be written through the link {parent}")
        parent.mkdir(exist_ok=True)
    return target / relative


class BoundedInfo(tarfile.TarInfo):
    """Refuses huge headers: tarfile reads a long name or an extended header into memory, whatever size it claims."""

    def _proc_member(self, tar: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size < 0 or (self.size > _MAX_HEADER_BYTES and not self.isreg()):
            raise tarfile.ReadError("a header has an impossible size")
        entry: tarfile.TarInfo = super()._proc_member(tar)  # type: ignore[misc]
        return entry
