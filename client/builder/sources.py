"""The files that a COPY or an ADD brings, as tar entries whose content is read only when it is sent."""

import hashlib
import posixpath
import tarfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import IO, NamedTuple

from traforetto.client.archive import CHUNK_BYTES, BoundedInfo

_XATTR = "SCHILY.xattr."
_ZSTD = b"\x28\xb5\x2f\xfd"


class SourceItem(NamedTuple):
    entry: tarfile.TarInfo
    chunks: Callable[[], Iterable[bytes]] = tuple


class CopySource(NamedTuple):
    items: list[SourceItem]
    is_folder: bool  # its items are what is in it. Otherwise there is one.
    open: Callable[[], IO[bytes]] | None = None  # for a file that may be an archive


def digest_of(sources: list[CopySource]) -> str:
    """A digest of the files, for the cache. Times play no part, so a fresh checkout finds its steps there."""
    digest = hashlib.sha256()
    for source in sources:
        digest.update(repr((source.is_folder, len(source.items))).encode())
        for entry, chunks in source.items:
            digest.update(ascii((entry.name, entry.type, entry.mode, entry.size, entry.linkname)).encode())
            for chunk in chunks():
                digest.update(chunk)
    return digest.hexdigest()


def single_file(name: str, size: int, mode: int, chunks: Callable[[], Iterable[bytes]]) -> CopySource:
    entry = tarfile.TarInfo(name)
    entry.size, entry.mode, entry.mtime = size, mode, int(time.time())
    return CopySource([SourceItem(entry, chunks)], False)


def chunks_of(file: IO[bytes] | None) -> Iterator[bytes]:
    assert file is not None
    file.seek(0)
    yield from iter(partial(file.read, CHUNK_BYTES), b"")


def unpacked(source: CopySource, open_files: ExitStack) -> CopySource:
    """The entries of a file that is a tar archive, as ADD unpacks it. Any other source stays as it is."""
    if source.open is None:
        return source
    file = open_files.enter_context(source.open())
    if file.read(len(_ZSTD)) == _ZSTD and ".tar" in source.items[0].entry.name:
        raise ValueError("an archive that zstd compressed is not supported; use gzip, bzip2 or xz")
    file.seek(0)
    try:
        archive = open_files.enter_context(tarfile.open(fileobj=file, tarinfo=BoundedInfo))  # noqa: SIM115
    except (tarfile.ReadError, EOFError):
        return source
    return from_archive(archive, is_folder=True) if archive.next() else source  # zeros pass for an empty one


def from_archive(archive: tarfile.TarFile, is_folder: bool) -> CopySource:
    """The entries of an archive, which may be hostile. None is written to this machine's disk under its own name."""
    items = []
    for member in archive:
        if not (name := _inside(member.name)):
            continue
        entry = tarfile.TarInfo(name)
        entry.type, entry.size = (tarfile.REGTYPE, member.size) if member.isreg() else (member.type, 0)
        entry.mode, entry.uid, entry.gid, entry.mtime = member.mode, member.uid, member.gid, int(member.mtime)
        entry.linkname = _inside(member.linkname) if member.islnk() else member.linkname
        entry.devmajor, entry.devminor = member.devmajor, member.devminor
        entry.pax_headers = {
            key: value for key, value in member.pax_headers.items() if key.startswith(_XATTR)
        }
        chunks = partial(_content, archive, member) if member.isreg() else tuple
        items.append(SourceItem(entry, chunks))
    return CopySource(items, is_folder)


def _content(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Iterator[bytes]:
    return chunks_of(archive.extractfile(member))


def _inside(name: str) -> str:
    if ".." in name.split("/"):
        raise ValueError(f"the archive's entry {name[:200]!r} leads out of it")
    return posixpath.normpath(f"/{name}").lstrip("/")
