"""The client's calls for saved images, including builds, and for volumes."""

import builtins
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypedDict

from typing_extensions import Unpack

from traforetto import errors
from traforetto.client.client import Client, default_client
from traforetto.client.execs import checked_options
from traforetto.client.sandbox import AsyncSandbox, Policy
from traforetto.client.transport.transport import ApiCall, Transport, path_to
from traforetto.common.api import models
from traforetto.common.api.storage import ImageList, ImageVersion, Reference, SavedImage, Volume, VolumeList


class BuildOptions(TypedDict, total=False):
    """Settings of the sandboxes that a build's steps run in."""

    cpu: int | None
    memory_mib: int | None
    virtualization: models.Virtualization | None
    network: Policy | None


class _Collection:
    _sandboxes = AsyncSandbox

    def __init__(self, client: Client | None = None) -> None:
        self._transport = Transport(client or default_client(), self._sandboxes._runtime)


class AsyncImages(_Collection):
    """The caller's saved images. One is named as `NAME` or `NAME@DIGEST`, with or without `saved:`."""

    async def list(self) -> builtins.list[ImageVersion]:
        """List every version of every image."""
        return (await self._transport.get(ImageList, "/images")).images

    async def get(self, image: str) -> SavedImage:
        return await self._transport.get(SavedImage, path_to("/images", image))

    async def delete(self, image: str) -> None:
        """Delete that version, or without a digest all of them. Sandboxes that came from it go on."""
        await self._transport.fetch(ApiCall("DELETE", path_to("/images", image), repeatable=False))

    async def build(
        self,
        name: str,
        context: str | os.PathLike[str] = ".",
        *,
        dockerfile: str | os.PathLike[str] | None = None,
        build_args: Mapping[str, str] | None = None,
        target: str | None = None,
        cache: bool = True,
        on_output: Callable[[str], object] | None = None,
        **options: Unpack[BuildOptions],
    ) -> SavedImage:
        """Make `saved:NAME` from a Dockerfile. `on_output` gets each step's heading and output."""
        from traforetto.client.builder.builder import Builder
        from traforetto.client.builder.context import BuildContext
        from traforetto.client.builder.dockerfile import read_dockerfile
        from traforetto.client.builder.steps import Steps

        reference, folder, runtime = Reference.parse(name), Path(context), self._transport.runtime
        if reference is None or reference.digest or reference.is_step:
            raise errors.InvalidRequestError(
                f"{name!r} cannot name an image; use up to 128 letters, digits, '.', '_' or '-', and no tag"
            )
        create_options = checked_options(options, BuildOptions)
        if not folder.is_dir():
            raise errors.BuildError(f"the context {folder} is not a folder")
        usual = (folder / "Dockerfile", folder / "Containerfile")
        path = Path(dockerfile) if dockerfile else next(filter(Path.exists, usual), usual[0])
        given = {key: str(value) for key, value in (build_args or {}).items()}
        steps = Steps(self._transport, self._sandboxes, create_options, cache)
        builder = Builder(read_dockerfile(path), BuildContext(folder, path), given, steps, on_output or len)
        try:
            return await builder.build(reference.name, target)
        finally:
            await runtime.shielded(steps.close())


class AsyncVolumes(_Collection):
    """The caller's volumes. A create mounts them, as in `volumes={"/data": "NAME"}`."""

    async def create(self, name: str, *, size_mib: int | None = None, exist_ok: bool = False) -> Volume:
        try:
            call = ApiCall.post("/volumes", {"name": name, "size_mib": size_mib}, repeatable=exist_ok)
            return await self._transport.model(Volume, call)
        except errors.InvalidStateError:
            if not exist_ok:
                raise
        return await self.get(name)

    async def list(self) -> builtins.list[Volume]:
        return (await self._transport.get(VolumeList, "/volumes")).volumes

    async def get(self, name: str) -> Volume:
        return await self._transport.get(Volume, path_to("/volumes", name))

    async def delete(self, name: str) -> None:
        """Delete a volume with all its files. It is refused while a sandbox has the volume."""
        await self._transport.fetch(ApiCall("DELETE", path_to("/volumes", name), repeatable=False))
