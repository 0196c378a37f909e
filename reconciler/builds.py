"""Builds the Dockerfiles and flakes that a commit names, in the background so that leases are renewed meanwhile."""

import asyncio
import hashlib
import posixpath
import tempfile
from collections.abc import Callable, Collection, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from traforetto import AsyncImages, errors
from traforetto.common.api.limits import MIB
from traforetto.common.api.storage import SAVED
from traforetto.common.backoff import backoff_seconds
from traforetto.common.tasks import Tasks
from traforetto.reconciler.config import FILE, SandboxTable
from traforetto.reconciler.git import Clone, ReconcileError, TreeEntry
from traforetto.reconciler.nix import NixSettings, build_flake

Fields = dict[str, Any]
_BUILD_SECONDS = 3600
_FIRST_PAUSE_SECONDS = 10
_MAX_TEXT_BYTES = MIB
_MACHINE_FIELDS = ("cpu", "memory_mib", "virtualization")


class BuildPending(Exception):
    """An image that the commit needs is still being built."""


@dataclass(frozen=True)
class DockerfileBuild:
    """A Dockerfile at a commit. Its image is named after all that goes into it."""

    image: str
    commit: str
    context: str
    texts: dict[str, TreeEntry]  # the Dockerfile and its own ignore file, by their names
    machine: Fields


@dataclass(eq=False, repr=False)
class Builds:
    """One owner's builds. Without `_publish`, nothing is made in the fleet or in Nix's cache."""

    _clone: Clone
    _images: AsyncImages
    _owner: str
    _nix: NixSettings
    _tasks: Tasks
    _report: Callable[[str], object]
    _on_end: Callable[[], object]
    _publish: bool

    def __post_init__(self) -> None:
        self._prefix = f"{SAVED}git-{self._owner}-"
        self._one_at_a_time = asyncio.Lock()
        self._started: dict[str, asyncio.Task[None]] = {}
        self._results: dict[str, Fields | str] = {}
        self._requested: set[str] = set()

    async def recipe(self, commit: str, table: SandboxTable) -> DockerfileBuild:
        path = table.dockerfile or ""
        context = posixpath.dirname(path) if table.context is None else table.context
        if context:
            entry = await self._clone.entry(commit, context)
            if entry is None or not entry.is_folder:
                raise ReconcileError(f"{context} is not a folder of the repository")
        files = await self._clone.files(commit, context)
        if not context:
            files.pop(FILE.encode(), None)  # or each change of a count would replace the replicas
        dockerfile = await self._clone.entry(commit, path) if path else None
        if dockerfile is None:
            raise ReconcileError(f"the repository has no {path or 'such file'}")
        texts = {posixpath.basename(path): dockerfile}
        if ignored := await self._clone.entry(commit, f"{path}.dockerignore"):
            texts[f"{posixpath.basename(path)}.dockerignore"] = ignored
        # The builder reads these itself, and would follow a link out of the checkout.
        for name, entry in [*texts.items(), (".dockerignore", files.get(b".dockerignore"))]:
            if entry is not None and not (entry.is_file and entry.size <= _MAX_TEXT_BYTES):
                raise ReconcileError(f"{name} must be a file of at most 1 MiB, and no link")
        inputs = [*files.items(), *((b"", entry) for entry in texts.values())]
        listing = b"".join(
            b"%b\0%b %b\0" % (at, one.mode.encode(), one.object_id.encode()) for at, one in inputs
        )
        digest = hashlib.sha256(listing + (table.virtualization or "").encode()).hexdigest()[:20]
        machine = {key: value for key, value in table.create_fields().items() if key in _MACHINE_FIELDS}
        return DockerfileBuild(self._prefix + digest, commit, context, texts, machine)

    def from_dockerfile(self, name: str, recipe: DockerfileBuild) -> Fields:
        if not self._publish:
            return {"image": recipe.image}
        return self._result(recipe.image, partial(self._build, name, recipe))

    def from_flake(self, commit: str, flake: str) -> Fields:
        if self._publish and self._nix.nix_cache is None:
            raise ReconcileError(
                "a flake needs a cache that workers fetch from; set nix_cache and nix_key_file"
            )
        nix = self._nix if self._publish else NixSettings()
        build = partial(build_flake, nix, self._clone.git_dir, commit, flake)
        return self._result(f"{commit} {flake}", build)

    def drop_unused(self) -> None:
        """Cancel the builds that nobody has asked for since the last call, as when a commit mends one that hangs."""
        for key in self._started.keys() - self._requested:
            self._drop(key)
        self._requested = set()

    def invalidate(self, image: str) -> None:
        """Forget the build of an image that a create could not find, so that it is made again."""
        for key, outcome in list(self._results.items()):
            if isinstance(outcome, dict) and outcome["image"] == image:
                self._drop(key)

    async def remove_images_except(self, kept: Collection[str]) -> None:
        with suppress(errors.TraforettoError):  # it is tried again after the next commit
            for image in {version.image for version in await self._images.list()}.difference(kept):
                if image.startswith(self._prefix):
                    await self._images.delete(image)

    def _drop(self, key: str) -> None:
        self._started.pop(key).cancel()
        self._results.pop(key, None)

    def _result(self, key: str, work: Callable[[], Coroutine[Any, Any, Fields]]) -> Fields:
        self._requested.add(key)
        if key not in self._started:
            self._started[key] = self._tasks.spawn(self._until_built(key, work))
        match self._results.get(key):
            case dict(fields):
                return fields
            case str(cause):
                raise ReconcileError(cause)
        raise BuildPending

    async def _until_built(self, key: str, work: Callable[[], Coroutine[Any, Any, Fields]]) -> None:
        """Retry a build until it succeeds, since a failure may be the fleet's or a registry's."""
        for attempt in count(1):
            try:
                async with self._one_at_a_time, asyncio.timeout(_BUILD_SECONDS):
                    self._results[key] = await work()
            except errors.BuildError as error:
                self._results[key] = f"{error.summary}\n{error.output[-1000:]}".strip()
            except Exception as error:  # whatever a repository can provoke, it is only a broken commit
                self._results[key] = str(error) or f"the build took over {_BUILD_SECONDS} s"
            self._on_end()
            if isinstance(self._results[key], dict):
                return
            await asyncio.sleep(backoff_seconds(attempt, _FIRST_PAUSE_SECONDS, _BUILD_SECONDS))

    async def _build(self, name: str, recipe: DockerfileBuild) -> Fields:
        with suppress(errors.NotFoundError):
            await self._images.get(recipe.image)
            return {"image": recipe.image}
        self._report(f"{name}: building its Dockerfile")
        with tempfile.TemporaryDirectory(dir=self._clone.folder, ignore_cleanup_errors=True) as scratch:
            context, texts = Path(scratch, "context"), Path(scratch, "texts")
            await self._clone.check_out(recipe.commit, recipe.context, context)
            if not recipe.context:
                (context / FILE).unlink()
            texts.mkdir()
            for file, entry in recipe.texts.items():
                (texts / file).write_bytes(await self._clone.read(entry))
            dockerfile = texts / next(iter(recipe.texts))
            await self._images.build(recipe.image, context, dockerfile=dockerfile, **recipe.machine)
        return {"image": recipe.image}
