"""A Dockerfile's COPY and ADD: gathers files from the context, an image or a URL, and writes them to a sandbox."""

import copy
import hashlib
import posixpath
import re
import tarfile
import tempfile
from contextlib import ExitStack
from functools import partial
from urllib.parse import unquote, urlsplit

from traforetto.client.archive import BoundedInfo
from traforetto.client.builder import patterns, sources
from traforetto.client.builder.context import BuildContext
from traforetto.client.builder.dockerfile import Instruction
from traforetto.client.builder.guest import BuildSandbox
from traforetto.client.builder.sources import CopySource, SourceItem
from traforetto.client.builder.stage import StageSettings
from traforetto.client.builder.steps import BuildState, Steps

_GIT = re.compile(r"(git@|git://|ssh://).*|https?://[^#]*\.git(#.*)?")


class Copy(ExitStack):
    """One COPY or ADD. It holds the files that it has downloaded or opened, until it is closed."""

    def __init__(self, instruction: Instruction, settings: StageSettings, steps: Steps) -> None:
        super().__init__()
        *self._words, last = instruction.arguments
        self._instruction = instruction
        self._expand = settings.expand
        self._steps = steps
        self._offload = steps._transport.runtime.offload
        self._flags = {name: self._expand(text) for name, text in instruction.flags.items() if name != "from"}
        self._into_folder = (last := self._expand(last)).endswith(("/", "/.")) or last == "."
        self._destination = "/" + "/".join(patterns.parts_of(posixpath.join(settings.workdir, last)))
        self._sources: list[CopySource] = []
        if not re.fullmatch(r"0?[0-7]{1,4}", self._flags.get("chmod", "0")):
            raise ValueError("--chmod must be octal, such as 755")

    def cache_inputs(self, content: object) -> list[object]:
        """All that the step's result depends on."""
        return [self._instruction.name, self._flags, self._destination, self._into_folder, content]

    @property
    def patterns(self) -> list[str]:
        return [self._expand(word) for word in self._words]

    async def read_context(self, context: BuildContext) -> str:
        """Gather the sources from the context, heredocs and URLs, and return the digest of their content."""

        async def names_in(path: str) -> list[str]:
            return await self._offload(partial(context.names_in, path))

        for word in self._words:
            if (inline := self._instruction.heredoc_at(word)) is not None:
                (name, text), expanded = inline
                content = (self._expand(text, heredoc=True) if expanded else text).encode()
                self._sources.append(
                    sources.single_file(name, len(content), 0o644, partial(tuple, [content]))
                )
            elif "://" in (path := self._expand(word)) or _GIT.fullmatch(path):
                self._sources.append(await self._download(path))
            elif "checksum" in self._flags:
                raise ValueError("--checksum is for a URL")
            elif posixpath.normpath(path).split("/")[0] == "..":
                raise ValueError(f"{path!r} lies outside the context")
            else:
                matches = await patterns.matching(path, names_in)
                found = [await self._offload(partial(context.source, match)) for match in matches]
                self._add(path, found, "the context, or .dockerignore leaves it out")
        return await self._offload(partial(sources.digest_of, self._sources))

    async def read_image(self, state: BuildState) -> None:
        async with self._steps.guest(state.image) as guest:
            for pattern in self.patterns:
                matches = await patterns.matching(pattern, guest.names_in)
                found = [await self._pack(guest, path) for path in matches]
                self._add(pattern, found, "that stage or image")

    async def write(self, guest: BuildSandbox) -> None:
        found, folder = self._sources, self._destination
        if not found:
            return
        if self._instruction.name == "ADD":
            found = [await self._offload(partial(sources.unpacked, source, self)) for source in found]
        items = [SourceItem(copy.copy(item.entry), item.chunks) for source in found for item in source.items]
        is_one_file = len(found) == 1 and not found[0].is_folder
        if is_one_file and not self._into_folder and not await guest.is_folder(folder):
            folder, items[0].entry.name = posixpath.split(folder)
        owner = await guest.owner(self._flags["chown"]) if self._flags.get("chown") else None
        for entry, _ in items:
            if not entry.name:
                raise ValueError("the URL names no file; give the destination a name")
            if owner is not None:
                entry.uid, entry.gid = owner
            if "chmod" in self._flags and not entry.issym():
                entry.mode = int(self._flags["chmod"], 8)
        await guest.put(items, folder, owner)

    def _add(self, pattern: str, found: list[CopySource | None], where: str) -> None:
        """Add what a pattern matched. A wildcard may match nothing, as `COPY package*.json .` relies on."""
        if not any(found) and not patterns.is_pattern(pattern):
            raise ValueError(f"{pattern!r} is not in {where}")
        self._sources += filter(None, found)

    async def _pack(self, guest: BuildSandbox, path: str) -> CopySource | None:
        file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        if not await guest.pack(path, file):
            return None
        file.seek(0)
        archive = self.enter_context(tarfile.open(fileobj=file, mode="r:", tarinfo=BoundedInfo))  # noqa: SIM115
        top = archive.next()
        return await self._offload(partial(sources.from_archive, archive, top is None or top.isdir()))

    async def _download(self, url: str) -> CopySource:
        is_file_url = url.startswith(("http://", "https://")) and not _GIT.fullmatch(url)
        if self._instruction.name != "ADD" or not is_file_url:
            raise ValueError(
                "only ADD takes a URL, and only of a file by http or https; clone a repository with RUN"
            )
        file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        async with self._steps.guest(None) as guest:
            await guest.fetch(url, file)
        size = file.tell()
        if wanted := self._flags.get("checksum"):
            file.seek(0)
            sha256 = hashlib.sha256()
            while chunk := await self._offload(lambda: file.read(1 << 20)):
                sha256.update(chunk)
            if wanted.lower() != f"sha256:{sha256.hexdigest()}":
                raise ValueError(f"what was downloaded has the checksum sha256:{sha256.hexdigest()}")
        if (name := unquote(urlsplit(url).path).rpartition("/")[2]) in (".", ".."):
            name = ""
        return sources.single_file(name, size, 0o600, partial(sources.chunks_of, file))
