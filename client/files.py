"""`box.files`, in the client: reading, writing, copying and watching a sandbox's files."""

import builtins
import os
import stat
import tempfile
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Iterator
from contextlib import aclosing
from functools import partial
from pathlib import Path

from traforetto import errors
from traforetto.client import archive, execs, tar_scripts
from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall, Transport
from traforetto.client.watch import AsyncWatch
from traforetto.common.api import limits, models

AnyPath = str | os.PathLike[str]
Progress = Callable[[int, int | None], object]
"""Is called with the bytes moved so far, and their total if that is known."""

MAX_READ_BYTES = 256 * limits.MIB
MAX_DOWNLOAD_BYTES = 16 * 1024 * limits.MIB


class AsyncFiles:
    """A sandbox's files. A relative path starts at the guest user's home."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def write(
        self,
        path: AnyPath,
        data: str | bytes | Iterable[bytes] | AsyncIterable[bytes],
        *,
        mode: int | None = None,
        user: str | None = None,
    ) -> models.Upload:
        """Replace the file in one step, making its parents. An iterable, such as an open file, is streamed."""
        call = ApiCall("PUT", "/files", _query(path, user, mode))
        if isinstance(data, str | bytes | bytearray | memoryview):
            call.content = data.encode() if isinstance(data, str) else bytes(data)
        elif isinstance(data, AsyncIterable):
            call.content = lambda: (chunk async for chunk in data)
        else:
            chunks = (
                iter(partial(data.read, archive.CHUNK_BYTES), b"") if hasattr(data, "read") else iter(data)
            )
            call.content = lambda: self._read_chunks(chunks)
        call.retry = isinstance(call.content, bytes)  # what an iterable has given cannot be sent again
        return await self._transport.model(models.Upload, call)

    async def read(self, path: AnyPath, *, user: str | None = None, max_bytes: int = MAX_READ_BYTES) -> str:
        """Read the file as UTF-8 text, with its line ends as they are."""
        return (await self.read_bytes(path, user=user, max_bytes=max_bytes)).decode()

    async def read_bytes(
        self, path: AnyPath, *, user: str | None = None, max_bytes: int = MAX_READ_BYTES
    ) -> bytes:
        return b"".join([chunk async for chunk in _metered(self.stream(path, user=user), path, max_bytes)])

    def stream(self, path: AnyPath, *, user: str | None = None) -> AsyncGenerator[bytes, None]:
        return self._transport.stream(ApiCall("GET", "/files", _query(path, user)))

    async def list(
        self, path: AnyPath = ".", *, depth: int | None = None, user: str | None = None
    ) -> builtins.list[models.FileEntry]:
        """List a directory. With a `depth` over 1, deeper entries are named by their path from it."""
        query = _query(path, user, depth=depth)
        return (await self._transport.get(models.Directory, "/files/list", **query)).entries

    async def stat(self, path: AnyPath, *, user: str | None = None) -> models.FileInfo:
        """Describe a path. A link is described itself, with what it leads to."""
        return await self._transport.get(models.FileInfo, "/files/stat", **_query(path, user))

    async def mkdir(
        self, path: AnyPath, *, mode: int | None = None, exist_ok: bool = False, user: str | None = None
    ) -> models.FileInfo:
        """Make a directory, with its parents."""
        call = ApiCall("POST", "/files/mkdir", _query(path, user, mode), repeatable=exist_ok)
        try:
            return await self._transport.model(models.FileInfo, call)
        except errors.PathExistsError:
            if not exist_ok:
                raise
        return await self.stat(path, user=user)

    async def move(self, path: AnyPath, to: AnyPath, *, user: str | None = None) -> models.FileInfo:
        """Move `path` to be `to`, making its parents. A file or an empty directory there is replaced."""
        query = _query(path, user, to=os.fspath(to))
        call = ApiCall("POST", "/files/move", query, silence_seconds=SLOW_SECONDS, repeatable=False)
        return await self._transport.model(models.FileInfo, call)

    async def watch(
        self,
        path: AnyPath,
        *,
        recursive: bool = False,
        timeout_seconds: float | None = None,
        user: str | None = None,
    ) -> AsyncWatch:
        """Watch a directory. No change is missed from when this returns."""
        query = _query(path, user, recursive=recursive, timeout_seconds=timeout_seconds)
        call = ApiCall("POST", "/files/watch", query, repeatable=False)
        started = await self._transport.model(models.Exec, call)
        return AsyncWatch(execs.AsyncExec(self._transport, started.exec_id))

    async def remove(self, path: AnyPath, *, recursive: bool = False, user: str | None = None) -> None:
        query = _query(path, user, recursive=recursive)
        call = ApiCall("DELETE", "/files", query, silence_seconds=SLOW_SECONDS, repeatable=False)
        await self._transport.fetch(call)

    async def upload(
        self, local: AnyPath, path: AnyPath, *, user: str | None = None, progress: Progress | None = None
    ) -> None:
        """Copy a file or a folder, with modes and links, to be `path`. A folder merges into one that is there."""
        source = Path(local)
        metadata = source.stat()
        mode, size = stat.S_IMODE(metadata.st_mode), metadata.st_size
        if stat.S_ISDIR(metadata.st_mode):
            await self._upload_directory(source, path, user, progress)
        elif size and stat.S_ISREG(metadata.st_mode):
            call = ApiCall("PUT", "/files", _query(path, user, mode), headers={"content-length": str(size)})
            call.content = lambda: self._read_chunks(archive.file_chunks(source, size), progress, size)
            await self._transport.fetch(call)
        else:  # a pipe, or a file in /proc, does not know its size
            with source.open("rb") as file:
                await self.write(path, file, mode=mode, user=user)

    async def download(
        self,
        path: AnyPath,
        local: AnyPath,
        *,
        user: str | None = None,
        progress: Progress | None = None,
        max_bytes: int = MAX_DOWNLOAD_BYTES,
    ) -> None:
        """Copy a file or a folder, with modes and links, to be `local`. Nothing is written outside that."""
        target = Path(local)
        script = tar_scripts.IN_FOLDER + 'stat -L -c "%a %s" "$d" 2>/dev/null || stat -L -f "%Lp %z" "$d"'
        command = ["/bin/sh", "-c", script, "sh", os.fspath(path)]
        words = (await execs.run(self._transport, command, None, 100, {"user": user})).stdout.split()
        try:
            mode, size = int(words[0], 8) & 0o777, int(words[1])
        except (ValueError, IndexError):
            mode, size = 0o644, None
        try:
            chunks = _metered(self.stream(path, user=user), path, max_bytes, progress, size)
            return await self._download_file(chunks, target, mode)
        except errors.PathIsDirectoryError:
            pass
        chunks = _metered(tar_scripts.packed(self._transport, path, user), path, max_bytes, progress)
        # Beside the target, as the system's temporary folder may be small or in memory.
        beside = next(folder for folder in (target, *target.absolute().parents) if folder.is_dir())
        with tempfile.TemporaryFile(dir=beside) as tar:
            async with aclosing(chunks):
                async for chunk in chunks:
                    tar.write(chunk)
            tar.seek(0)
            return await self._transport.runtime.offload(partial(archive.unpack, tar, target, max_bytes))

    async def _download_file(self, chunks: AsyncGenerator[bytes, None], target: Path, mode: int) -> None:
        async with aclosing(chunks):
            first = await anext(chunks, b"")
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder; name the file to write")
            target.parent.mkdir(parents=True, exist_ok=True)
            special = target.exists() and not target.is_file() and not target.is_symlink()
            temporary = target if special else target.with_name(f".traforetto-{os.urandom(8).hex()}")
            try:
                with temporary.open("wb" if special else "xb") as file:
                    if not special:
                        temporary.chmod(mode)
                    file.write(first)
                    async for chunk in chunks:
                        file.write(chunk)
                if not special:
                    temporary.replace(target)
            finally:
                if not special:
                    temporary.unlink(missing_ok=True)

    async def _upload_directory(
        self, source: Path, path: AnyPath, user: str | None, progress: Progress | None
    ) -> None:
        entries = await self._transport.runtime.offload(partial(archive.entries_of, source))
        upload = tar_scripts.FolderUpload(self._transport, path, user, entries)
        await upload.prepare()
        total = sum(512 + entry.size + -entry.size % 512 for entry in upload.entries) + 1024
        await upload.send(lambda: self._read_chunks(archive.packed(source, upload.entries), progress, total))

    async def _read_chunks(
        self, chunks: Iterator[bytes], progress: Progress | None = None, total: int = 0
    ) -> AsyncGenerator[bytes, None]:
        done = 0
        while (chunk := await self._transport.runtime.offload(lambda: next(chunks, None))) is not None:
            if isinstance(chunk, str):
                raise TypeError("a stream must give bytes; open the file with 'rb'")
            yield chunk
            done += len(chunk)
            if progress:
                progress(min(done, total), total)


def _query(path: AnyPath, user: str | None, mode: int | None = None, **more: object) -> dict[str, object]:
    return {"path": os.fspath(path), "user": user, "mode": None if mode is None else f"{mode:o}", **more}


async def _metered(
    chunks: AsyncGenerator[bytes, None],
    path: AnyPath,
    max_bytes: int,
    progress: Progress | None = None,
    total: int | None = None,
) -> AsyncGenerator[bytes, None]:
    done = 0
    async with aclosing(chunks):
        async for chunk in chunks:
            done += len(chunk)
            if done > max_bytes:
                error = errors.LimitError(f"{os.fspath(path)!r} is over {max_bytes:,} bytes; raise max_bytes")
                error.code = "file_too_large"
                raise error
            yield chunk
            if progress:
                progress(done, total)
