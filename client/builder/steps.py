"""Runs an image build's steps, one sandbox at a time, and caches each step's result as a saved image."""

import hashlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from traforetto import errors
from traforetto.client.builder.guest import BuildSandbox
from traforetto.client.sandbox import AsyncSandbox
from traforetto.client.transport.transport import SLOW_SECONDS, ApiCall, Transport
from traforetto.common.api.storage import SAVED, STEP, ImageConfig, Reference, SandboxImage, SavedImage


class BuildState(NamedTuple):
    """A file system, at some point of a build."""

    image: str  # for a create
    identity: str


@dataclass(eq=False, repr=False)
class Steps:
    _transport: Transport
    _kind: type[AsyncSandbox]
    _options: dict[str, Any]  # for each create
    _use_cache: bool
    _spare: tuple[str | None, AsyncSandbox] | None = None

    async def start_from(self, image: str) -> tuple[BuildState, ImageConfig]:
        if image.startswith(SAVED):
            reference = Reference.parse(image)
            saved = await self._find(reference) if reference else None
            if saved is None:
                raise ValueError(f"you have no {image}")
            return _state_of(saved), saved.config
        sandbox = await self._sandbox(image)
        self._spare = (image, sandbox)  # for the first step, if that has to run
        source = await sandbox._transport.model(SandboxImage, ApiCall("GET", "/image"))
        # Layers on `host` lie on each worker's own, as it is at each start.
        version = "" if image == "host" else source.version
        return BuildState(image, f"{sandbox.info.virtualization} {image} {version}"), source.config

    async def cached(self, key: str) -> BuildState | None:
        saved = await self._find(Reference(STEP + key)) if self._use_cache else None
        return _state_of(saved) if saved else None

    async def run(
        self, state: BuildState, key: str, work: Callable[[BuildSandbox], Awaitable[None]]
    ) -> BuildState:
        async with self.guest(state.image) as guest:
            await work(guest)
            return _state_of(await _snapshot(guest, {"build_key": key}))

    async def name(self, state: BuildState, name: str, config: ImageConfig) -> SavedImage:
        """Save the finished image under its name. A build that changed nothing makes no new version."""
        fields = config.model_dump(exclude={"on_build"})
        key = key_of(state, fields)
        saved = await self._last_built(name) if self._use_cache else None
        if saved is not None and saved.build_key == key:
            return saved
        async with self.guest(state.image) as guest:
            return await _snapshot(guest, {"name": name, "config": fields, "build_key": key})

    @asynccontextmanager
    async def guest(self, image: str | None) -> AsyncIterator[BuildSandbox]:
        async with await self._sandbox(image) as sandbox:
            yield BuildSandbox(sandbox)

    async def close(self) -> None:
        if self._spare is not None:
            sandbox, self._spare = self._spare[1], None
            await sandbox.delete()

    async def _sandbox(self, image: str | None) -> AsyncSandbox:
        if self._spare is not None and self._spare[0] == image:
            sandbox, self._spare = self._spare[1], None
            return sandbox
        await self.close()
        options = self._options | ({"virtualization": None} if image and image.startswith(SAVED) else {})
        return await self._kind.create(
            image, client=self._transport.client, tags={"created-by": "build"}, auto_renew=True, **options
        )

    async def _last_built(self, name: str) -> SavedImage | None:
        """The name's latest version. None also if its worker is away, since a new version does as well."""
        with suppress(errors.NotFoundError, errors.UnavailableError):
            return await self._transport.model(
                SavedImage, ApiCall("GET", f"/images/{Reference(name)}", retry=False)
            )
        return None

    async def _find(self, reference: Reference) -> SavedImage | None:
        with suppress(errors.NotFoundError):
            return await self._transport.model(SavedImage, ApiCall("GET", f"/images/{reference}"))
        return None


def key_of(state: BuildState, *what: object) -> str:
    return hashlib.sha256(json.dumps([state.identity, *what], sort_keys=True).encode()).hexdigest()


def _state_of(saved: SavedImage) -> BuildState:
    return BuildState(f"{saved.image}@{saved.digest}", saved.digest)


async def _snapshot(guest: BuildSandbox, body: dict[str, Any]) -> SavedImage:
    return await guest.sandbox._transport.model(
        SavedImage, ApiCall.post("/snapshots", body, silence_seconds=SLOW_SECONDS)
    )
