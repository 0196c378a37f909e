"""A build's context: the local folder that COPY and ADD read, less what `.dockerignore` leaves out.

Its links are followed as if it were the root, and so never lead out of it.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

from traforetto.client.archive import entry_of
from traforetto.client.builder.patterns import DockerIgnore, parts_of
from traforetto.client.builder.sources import CopySource, SourceItem, chunks_of
from traforetto.common.text import read_text_file
from traforetto.errors import BuildError

_MAX_LINK_HOPS = 40


class BuildContext:
    def __init__(self, folder: Path, dockerfile: Path) -> None:
        self._folder = folder.resolve()
        files = (dockerfile.with_name(f"{dockerfile.name}.dockerignore"), folder / ".dockerignore")
        rules = next((read_text_file(one, "the file", BuildError) for one in files if one.is_file()), "")
        self._ignored = DockerIgnore(rules)

    def names_in(self, path: str) -> list[str]:
        folder = self._folder.joinpath(*self._locate(path))
        return os.listdir(folder) if folder.is_dir() else []

    def source(self, path: str) -> CopySource | None:
        """The file or folder at a path. None if it is not there, or is ignored."""
        parts, asked = self._locate(path), parts_of(path)
        if not (located := self._folder.joinpath(*parts)).exists():
            return None
        hidden = self._ignored(parts) or self._ignored(asked)
        if located.is_dir():
            items = list(self._walk(parts, ""))
            return CopySource(items, True) if items or not hidden else None
        item = None if hidden else _item(located, asked[-1])
        return CopySource([item], False, partial(_open, located, located.stat())) if item else None

    def _walk(self, folder: list[str], prefix: str) -> Iterator[SourceItem]:
        for name in sorted(os.listdir(self._folder.joinpath(*folder))):
            hidden = self._ignored(parts := [*folder, name])
            if hidden and not self._ignored.may_include_below(parts):
                continue
            if (item := _item(self._folder.joinpath(*parts), prefix + name)) is not None:
                inner = list(self._walk(parts, f"{prefix}{name}/")) if item.entry.isdir() else []
                yield from [item, *inner] if inner or not hidden else ()

    def _locate(self, path: str) -> list[str]:
        found: list[str] = []
        ahead, hops = path.split("/")[::-1], 0
        while ahead:
            if (part := ahead.pop()) == "..":
                del found[-1:]
            elif part not in ("", "."):
                if os.name == "nt" and set(part) & {"\\", ":"}:
                    raise ValueError(f"{path!r} leads out of the context; write paths with /")
                if not (here := self._folder.joinpath(*found, part)).is_symlink():
                    found.append(part)
                    continue
                if (hops := hops + 1) > _MAX_LINK_HOPS:
                    raise ValueError(f"the links in {path!r} form a loop")
                destination = os.readlink(here)
                found = [] if destination.startswith("/") else found
                ahead += destination.split("/")[::-1]
        return found


def _item(path: Path, name: str) -> SourceItem | None:
    """The archive entry for a path. Sockets and devices are left out, as Docker leaves them."""
    status = path.lstat()
    if (entry := entry_of(path, name, status)) is None:
        return None
    return SourceItem(entry, partial(_content, path, status)) if entry.isreg() else SourceItem(entry)


def _open(path: Path, status: os.stat_result) -> IO[bytes]:
    file = path.open("rb")
    _check_unchanged(path, status, file)
    return file


def _content(path: Path, status: os.stat_result) -> Iterator[bytes]:
    with _open(path, status) as file:
        yield from chunks_of(file)
        _check_unchanged(path, status, file)


def _check_unchanged(path: Path, status: os.stat_result, file: IO[bytes]) -> None:
    """Raise if the file has changed, or a step would be cached under another content's key."""
    now = os.fstat(file.fileno())
    if (now.st_ino, now.st_size, now.st_mtime_ns) != (status.st_ino, status.st_size, status.st_mtime_ns):
        file.close()
        raise ValueError(f"{path} changed during the build; build again")
