"""The cache of container images. Each is pulled and unpacked once, and removed when it has long been unused."""

import asyncio
import hashlib
import json
import os
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Literal
from weakref import WeakValueDictionary

import structlog
from pydantic import BaseModel, ValidationError

from traforetto.common.api.storage import ImageConfig
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import CachedImage, ClaimDisk, PullPermit, unlimited_pull
from traforetto.worker.drivers.container.ids import Owners, Scheme
from traforetto.worker.drivers.container.images import skopeo
from traforetto.worker.drivers.container.images.skopeo import Archive, ImageSource, source_of
from traforetto.worker.drivers.container.programs import host_image, unpack
from traforetto.worker.drivers.container.programs.runner import own_program, run_own, run_program
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.oci_config import from_oci
from traforetto.worker.drivers.references import RemoteReference
from traforetto.worker.errors import DriverError, ImageError
from traforetto.worker.host.trees import remove_tree, tree_usage

log = structlog.get_logger()

_REFRESH_WAIT_SECONDS = 2
_REFRESH_SECONDS = 3600
_COLLECT_SECONDS = 600
_SINGLE = ".single"
EMPTY = "empty"  # the image below one that brings all its own layers
_ENVIRONMENT = {"PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": "/root"}


class ImageMetadata(BaseModel):
    version: Literal[1] = 1
    uid: int
    workdir: str
    environment: dict[str, str]
    shares: list[str] = []  # top-level folders of the host that lie under the image
    scheme: Scheme = "single"
    config: ImageConfig | None = None  # None in a stored image whose version has no suffix

    @classmethod
    def of(cls, config: ImageConfig, *, on_host: bool = False) -> "ImageMetadata":
        return cls(
            uid=host_image.GUEST_UID if on_host else 0,
            workdir=config.workdir or (host_image.HOME if on_host else "/root"),
            environment=(host_image.ENVIRONMENT if on_host else _ENVIRONMENT) | config.env,
            shares=host_image.shares() if on_host else [],
            config=config,
        )


class _ResolvedReference(BaseModel):
    """What a reference stood for when it was last looked up."""

    version: Literal[1] = 1
    image_version: str
    stamp: str


class ContainerImages:
    """The cached images. Each is a folder with `root`, `facts.json` and `size`, whose time is that of its last use."""

    def __init__(self, settings: ContainerSettings, folder: Path, owners: Owners, tasks: Tasks) -> None:
        self.folder = folder / "images"
        self._pointers = folder / "references"
        self._settings = settings
        self.owners = owners
        self.single_id: int | None = None  # whom a root worker gives the files of a single account
        self._tasks = tasks
        self._checked_at: dict[Path, float] = {}
        self._building: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._scratches: set[Path] = set()

    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        if image == "host":
            version = await self._host()
        else:
            version = await self._oci(source_of(image, self._settings), permit)
        os.utime(self.folder / version)
        return version

    async def empty(self) -> str:
        if not (self.folder / (version := EMPTY + self.owners.suffix)).exists():
            async with self._scratch() as scratch:
                (scratch / "image/root").mkdir(parents=True)
                (scratch / "image/root").chmod(0o755)
                await self._publish(scratch / "image", ImageMetadata.of(ImageConfig()), version)
        os.utime(self.folder / version)
        return version

    def metadata(self, version: str) -> ImageMetadata:
        try:
            return ImageMetadata.model_validate_json((self.folder / version / "facts.json").read_bytes())
        except FileNotFoundError:
            raise DriverError(f"its image {version} is no longer on this worker; create it again") from None

    async def cached(self) -> list[CachedImage]:
        """List the images. One never changes, so it is measured once, and the size is kept beside it."""
        found = []
        for path in self.folder.glob("[!.]*"):
            with suppress(FileNotFoundError):
                used_at = path.stat().st_mtime
                found.append(CachedImage(path.name, await _size_of(path), used_at))
        return found

    async def evict(self, version: str) -> None:
        with suppress(FileNotFoundError):
            self._scratches.add(doomed := _put_away(self.folder / version))
            try:
                await remove_tree(doomed)
            finally:
                self._scratches.discard(doomed)

    async def keep_collecting(self) -> None:
        while True:
            await asyncio.sleep(min(_COLLECT_SECONDS, self._settings.container_image_keep_seconds))
            try:
                await self._collect()
            except (DriverError, OSError) as error:
                log.warning("container_upkeep_failed", reason=str(error))

    async def _collect(self) -> None:
        """Remove the images that are long unused. Each is renamed before the first wait, so no guest can take it up."""
        links = [
            user / "image" for kind in ("guests", "saved") for user in self.folder.parent.glob(f"{kind}/*")
        ]
        in_use = {link.readlink().name for link in links if link.is_symlink()}
        doomed = []
        for path in set(self.folder.glob("*")) - self._scratches:
            if path.name in in_use:
                os.utime(path)
            elif path.name.startswith("."):
                doomed.append(path)
            elif time.time() - path.stat().st_mtime > self._settings.container_image_keep_seconds:
                doomed.append(_put_away(path))
                log.info("image_collected", image_version=path.name)
        for pointer in self._pointers.glob("*"):
            if self._follow(pointer) is None:
                pointer.unlink()
                self._checked_at.pop(pointer, None)
        for path in doomed:
            await remove_tree(path)

    async def _host(self) -> str:
        version = host_image.version() + self.owners.suffix
        async with self._building.setdefault(version, asyncio.Lock()):
            if not (self.folder / version).exists():
                async with self._scratch() as scratch:
                    (scratch / "image").mkdir()
                    failure = "the image host cannot be built"
                    await run_own("host_image", scratch / "image/root", *self.owners.words, failure=failure)
                    config = ImageConfig(env=host_image.FOR_ANY_USER)
                    await self._publish(scratch / "image", ImageMetadata.of(config, on_host=True), version)
        return version

    async def _oci(self, source: ImageSource, permit: PullPermit) -> str:
        single = self._pointers / hashlib.sha256(str(source).encode()).hexdigest()
        pointer = single.with_name(single.name + self._suffix)
        stamp = source.stamp() if isinstance(source, Archive) else ""
        known = self._follow(pointer)
        if known is None or known.stamp != stamp:
            try:
                return await self._fetch(source, pointer, stamp, permit)
            except DriverError as error:
                # What was unpacked for one account still serves, as any cached image does while its registry is down.
                older = self._follow(single.with_name(single.name + _SINGLE)) or self._follow(single)
                if older is None or older.stamp != stamp:
                    raise
                log.warning("image_not_refreshed", image=str(source), reason=str(error))
                return older.image_version
        age = time.monotonic() - self._checked_at.get(pointer, -float("inf"))
        is_due = age > self._settings.container_tag_check_seconds
        if is_due and isinstance(source, RemoteReference) and not source.pinned:
            os.utime(self.folder / known.image_version)
            self._checked_at[pointer] = float("inf")  # until this check ends
            refresh = self._tasks.spawn(self._refresh(source, pointer, permit), detached=True)
            await asyncio.wait([refresh], timeout=_REFRESH_WAIT_SECONDS)
            known = self._follow(pointer) or known
        return known.image_version

    async def _refresh(self, source: RemoteReference, pointer: Path, permit: PullPermit) -> None:
        try:
            async with asyncio.timeout(_REFRESH_SECONDS):
                await self._fetch(source, pointer, "", permit)
        except (DriverError, OSError) as error:
            log.warning("image_not_refreshed", image=str(source), reason=str(error) or "it took too long")
        finally:
            self._checked_at[pointer] = time.monotonic()

    async def _fetch(self, source: ImageSource, pointer: Path, stamp: str, permit: PullPermit) -> str:
        async with permit() as claim, self._scratch() as scratch:
            digest = await skopeo.digest_of(source, scratch)
            version = digest.replace(":", "-") + self._suffix
            async with self._building.setdefault(version, asyncio.Lock()):
                if not (self.folder / version).exists():
                    metadata = await self._unpack(source, digest, scratch, claim)
                    if isinstance(source, Archive) and source.stamp() != stamp:
                        raise DriverError(f"{source} changed while it was read; try again")
                    await self._publish(scratch / "image", metadata, version)
                    log.info("image_pulled", image=str(source), image_version=version)
            os.utime(self.folder / version)
            self._pointers.mkdir(mode=0o700, exist_ok=True)
            resolved = _ResolvedReference(image_version=version, stamp=stamp)
            (scratch / "pointer").write_text(resolved.model_dump_json())
            (scratch / "pointer").replace(pointer)
            self._checked_at[pointer] = time.monotonic()
        return version

    async def _unpack(
        self, source: ImageSource, digest: str, scratch: Path, claim: ClaimDisk
    ) -> ImageMetadata:
        max_mib = self._settings.container_image_mib
        blobs = await skopeo.download(source, digest, scratch, max_mib, claim)
        await claim(2 * skopeo.bytes_in(blobs))  # the layers, and what they unpack to
        (scratch / "image").mkdir()
        limits = (skopeo.architecture(), str(max_mib), *self.owners.words)
        result = await run_program(*own_program("unpack"), blobs, scratch / "image", *limits)
        if result.code != 0:
            failure = ImageError if result.code == unpack.REFUSED else DriverError
            raise failure(f"{source} cannot be unpacked: {result.error}")
        return ImageMetadata.of(from_oci(json.loads(result.stdout)))

    @property
    def _suffix(self) -> str:
        """The ending of a new image's version. A stored one with none lacks its config and extended attributes."""
        return self.owners.suffix or _SINGLE

    async def _publish(self, built: Path, metadata: ImageMetadata, version: str) -> None:
        """Sync a built image, and only then name it, or a power cut could leave empty files under guests."""
        metadata.scheme = self.owners.scheme
        (built / "facts.json").write_text(metadata.model_dump_json())
        built.chmod(self.owners.folder_mode)
        await run_own("layers", "flush", built)
        if not (self.folder / version).exists():
            built.rename(self.folder / version)

    def _follow(self, pointer: Path) -> _ResolvedReference | None:
        with suppress(FileNotFoundError, ValidationError):
            known = _ResolvedReference.model_validate_json(pointer.read_bytes())
            if (self.folder / known.image_version).exists():
                return known
        return None

    @asynccontextmanager
    async def _scratch(self) -> AsyncIterator[Path]:
        make_passable(self.folder.parent, self.folder)
        scratch = Path(tempfile.mkdtemp(dir=self.folder, prefix=".building-"))
        self._scratches.add(scratch)
        try:
            yield scratch
        finally:
            await remove_tree(scratch)
            self._scratches.discard(scratch)


async def _size_of(image: Path) -> int:
    with suppress(FileNotFoundError, ValueError):
        return int((image / "size").read_text())
    size, status = (await tree_usage(image)).size_bytes, image.stat()
    with suppress(OSError):
        (image / "size").write_text(str(size))
        os.utime(image, ns=(status.st_atime_ns, status.st_mtime_ns))
    return size


def _put_away(image: Path) -> Path:
    return image.rename(image.with_name(f".{image.name}-{time.time_ns()}"))


def make_passable(*folders: Path) -> None:
    """Make folders that a guest's user can walk through. The state folder above them stays private."""
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o711)
