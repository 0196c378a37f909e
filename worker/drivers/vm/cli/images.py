"""Resolves and pulls vetu and tart images: turns a caller's image into something that the tool can clone."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase

import structlog

from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import PullPermit
from traforetto.worker.drivers.references import PUBLIC_REGISTRIES
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError
from traforetto.worker.drivers.vm.settings import VmCliSettings
from traforetto.worker.errors import DriverError, ImageError

log = structlog.get_logger()

VM_PREFIX = "traforetto-"  # of every worker's guests
TRANSFER_SECONDS = 6 * 3600  # the worker's own deadlines usually come first
_REFRESH_SECONDS = 3600
_REFRESH_WAIT_SECONDS = 3

_LABEL = r"[A-Za-z0-9]+(?:-+[A-Za-z0-9]+)*"
_PART = r"[a-z0-9]+(?:(?:\.|__?|-+)[a-z0-9]+)*"
_REFERENCE = re.compile(
    rf"(?:localhost|{_LABEL}(?:\.{_LABEL})+|{_LABEL}(?=:))(?::\d+)?(?:/{_PART})+"
    r"(?P<version>:\w[\w.-]{0,127}|@sha256:[0-9a-f]{64})?",
    re.ASCII,
)
_LOCAL_NAME = re.compile(r"\w[\w.-]*", re.ASCII)
# Neither tool has an exit code for this, so the registry's response has to tell.
_NO_SUCH_IMAGE = re.compile(r"not found|(manifest|name).unknown|denied|unauthorized|\b40[134]\b", re.I)


@dataclass
class _ResolvedImage:
    version: str
    checked_at: float
    refresh: asyncio.Task[None] | None = None


class VmCliImages:
    """The tool's images. A version is a reference by digest, or the name of a local VM."""

    def __init__(
        self, tool: Tool, settings: VmCliSettings, local_names: Callable[[], Awaitable[set[str]]]
    ) -> None:
        self._tool = tool
        self._settings = settings
        self._local_names = local_names
        self._known: dict[str, _ResolvedImage] = {}
        self._tasks = Tasks()

    async def resolve(self, image: str, permit: PullPermit) -> str:
        known = self._known.get(image) or self._known.setdefault(image, await self._first_look(image, permit))
        interval, age = self._settings.vm_image_refresh_seconds, time.monotonic() - known.checked_at
        movable = "/" in image and "@" not in image
        if movable and age > interval and known.refresh is None:
            known.refresh = self._tasks.spawn(self._refresh(image, known, permit), detached=True)
            # An image in steady use is refreshed behind its callers' backs. A neglected one is worth a wait.
            if age > 2 * interval:
                await asyncio.wait([known.refresh], timeout=_REFRESH_WAIT_SECONDS)
        return known.version

    async def version_to_clone(self, image: str, version: str) -> str:
        """`version`, or the tag's newer one. vetu deletes a digest when its tag moves on, and would pull it again."""
        if "/" in image and "@" not in image:
            try:
                await self._cached_version(version)
            except ToolError:
                with suppress(ToolError):
                    version = await self._cached_version(image)
                    if image in self._known:
                        self._known[image].version = version
        return version

    def registry_flags(self, image: str) -> list[str]:
        return ["--insecure"] if self._settings.vm_image_table(image).insecure else []

    async def close(self) -> None:
        await self._tasks.close()

    async def _first_look(self, image: str, permit: PullPermit) -> _ResolvedImage:
        if not _REFERENCE.fullmatch(image):
            await self._check_local(image)
            return _ResolvedImage(image, time.monotonic())
        self._check_registry(image)
        try:
            return _ResolvedImage(await self._cached_version(image), float("-inf"))
        except ToolError:
            return _ResolvedImage(await self._pull(image, TRANSFER_SECONDS, permit), time.monotonic())

    def _check_registry(self, image: str) -> None:
        """Refuse an unlisted registry. The host pulls, so a caller could otherwise make it ask its private networks."""
        registry, patterns = image.partition("/")[0], [table.image for table in self._settings.vm_image]
        named = any(
            fnmatchcase(image, one) or fnmatchcase(registry, one.partition("/")[0]) for one in patterns
        )
        if not named and registry.lower() not in PUBLIC_REGISTRIES:
            raise ImageError(
                f"{image!r} would come from {registry}, which no [[vm_image]] table of the worker names"
            )

    async def _check_local(self, image: str) -> None:
        listed = any(table.image == image for table in self._settings.vm_image)
        if not listed or not _LOCAL_NAME.fullmatch(image) or image.lower().startswith(VM_PREFIX):
            raise ImageError(
                f"{image!r} is neither a full reference, such as ghcr.io/cirruslabs/ubuntu:latest, "
                "nor a local VM that a [[vm_image]] table of the worker names"
            )
        if image not in await self._local_names():
            raise ImageError(f"{self._tool.name} has no local VM {image!r}")

    async def _refresh(self, image: str, known: _ResolvedImage, permit: PullPermit) -> None:
        try:
            known.version = await self._pull(image, _REFRESH_SECONDS, permit)
        except (DriverError, OSError) as error:
            log.warning("image_not_refreshed", image=image, in_use=known.version, reason=str(error))
        finally:
            known.checked_at, known.refresh = time.monotonic(), None

    async def _pull(self, image: str, seconds: float, permit: PullPermit) -> str:
        try:
            async with permit():
                await self._tool.run("pull", *self.registry_flags(image), _with_tag(image), seconds=seconds)
        except ToolError as error:
            kind = ImageError if _NO_SUCH_IMAGE.search(str(error)) else DriverError
            raise kind(f"{image}: {error}") from None
        return await self._cached_version(image)

    async def _cached_version(self, image: str) -> str:
        version = await self._tool.run("fqn", _with_tag(image))
        if "@" not in version or not _REFERENCE.fullmatch(version):
            raise DriverError(f"`{self._tool.name} fqn` gave no digest for {image}: {version[:200]!r}")
        return version


def _with_tag(reference: str) -> str:
    """Add `:latest` where needed, since vetu refuses a reference with neither a tag nor a digest."""
    return reference if ":" in reference.rpartition("/")[2] else f"{reference}:latest"
