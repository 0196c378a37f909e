"""Downloads images from registries and archives with skopeo, which checks each blob against its digest."""

import asyncio
import hashlib
import os
import re
import shutil
import tarfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from traforetto.common.api.limits import MIB
from traforetto.worker.drivers.base import ClaimDisk
from traforetto.worker.drivers.container.programs.runner import run_program
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.references import DIGEST, RemoteReference, remote_of
from traforetto.worker.errors import DriverError, ImageError

MISSING = "images other than 'host' need skopeo on the worker: install the package skopeo"
_MANIFEST_SECONDS = 60
_WATCH_SECONDS = 0.1
_IMAGE_ERRORS = ("manifest unknown", "name unknown", "denied", "unauthorized", "authentication required")
_ARCHIVE_NAME = re.compile(r"\w[\w.+-]{0,200}", re.ASCII)
_LAYOUT_FILE = re.compile(r"oci-layout|index\.json|blobs/sha256/[0-9a-f]{64}")


@dataclass(frozen=True)
class Archive:
    path: Path

    def __str__(self) -> str:
        return f"archive:{self.path.name}"

    def stamp(self) -> str:
        """A text that changes whenever the file does."""
        if not self.path.is_file():
            raise ImageError(f"{self}: the worker's container_archive_dir has no such file")
        status = self.path.stat()
        return f"{status.st_ino} {status.st_size} {status.st_ctime_ns}"

    def for_skopeo(self, scratch: Path) -> tuple[str, Path]:
        """The archive's name for skopeo, and the folder to run it in, as skopeo would cut a path at a colon."""
        if not (scratch / "layout").exists():
            try:
                with tarfile.open(self.path) as archive:
                    members = {member.name.removeprefix("./"): member for member in archive}
                    if "manifest.json" in members:
                        return f"docker-archive:{self.path.name}", self.path.parent
                    # skopeo would unpack it with its owners, which only root may do.
                    for name in filter(_LAYOUT_FILE.fullmatch, members):
                        if members[name].isreg() and (content := archive.extractfile(members[name])):
                            (scratch / "layout" / name).parent.mkdir(parents=True, exist_ok=True)
                            with (scratch / "layout" / name).open("wb") as file:
                                shutil.copyfileobj(content, file)
            except (tarfile.TarError, EOFError):
                message = f"{self} is not a whole tar file; make one with docker save or skopeo"
                raise ImageError(message) from None
        return "oci:layout", scratch


ImageSource = RemoteReference | Archive


def source_of(image: str, settings: ContainerSettings) -> ImageSource:
    """Parse a caller's name for an image into a registry's reference or an archive. skopeo is given nothing else."""
    if not image.startswith("archive:"):
        return remote_of(image, settings.container_registries, "container_registries", has_host=True)
    name = image.removeprefix("archive:")
    if not _ARCHIVE_NAME.fullmatch(name):
        raise ImageError(f"archive: takes a file's plain name, such as archive:tools.tar, and not {name!r}")
    if settings.container_archive_dir is None:
        raise ImageError(f"archive:{name} needs the worker's setting container_archive_dir")
    return Archive(settings.container_archive_dir / name)


class _Descriptor(BaseModel):
    digest: str = Field(pattern=f"^{DIGEST}$")
    urls: list[str] = []
    platform: dict[str, object] = {}


class _Manifest(BaseModel):
    """An image's manifest, or an index of them."""

    manifests: list[_Descriptor] | None = None
    layers: list[_Descriptor] = []


def architecture() -> str:
    machine = os.uname().machine
    return {"x86_64": "amd64", "aarch64": "arm64"}.get(machine, machine)


async def digest_of(source: ImageSource, scratch: Path) -> str:
    """The digest of the image's manifest for this host's platform."""
    raw, manifest = await _manifest(source, scratch)
    if manifest.manifests is not None and isinstance(source, RemoteReference):
        ours = {"os": "linux", "architecture": architecture()}
        entry = next((one for one in manifest.manifests if ours.items() <= one.platform.items()), None)
        if entry is None:
            raise ImageError(f"{source} has no build for linux/{architecture()}")
        return entry.digest
    return f"sha256:{hashlib.sha256(raw).hexdigest()}"


async def download(source: ImageSource, digest: str, scratch: Path, max_mib: int, claim: ClaimDisk) -> Path:
    """Download into a folder in `scratch`: `manifest.json`, and each blob, uncompressed, under its digest."""
    name, blobs = str(source), scratch / "blobs"
    if isinstance(source, RemoteReference):
        source = RemoteReference(source.repository, f"@{digest}", source.plain_http)
        manifest = (await _manifest(source, scratch))[1]
        if manifest.manifests is not None or any(layer.urls for layer in manifest.layers):
            raise ImageError(f"{name} has layers outside its registry, or nests its indexes; rebuild it")
    options = ("--quiet", "--remove-signatures", "--dest-decompress", "--retry-times=2")
    copying = asyncio.create_task(_skopeo(source, scratch, ("copy", *options), f"dir:{blobs}"))
    try:
        while not copying.done():
            await asyncio.wait([copying], timeout=_WATCH_SECONDS)
            if (size := bytes_in(blobs)) > max_mib * MIB:
                raise ImageError(f"{name} is over {max_mib:,} MiB, the worker's container_image_mib")
            await claim(size)
        copying.result()
    finally:
        copying.cancel()
        await asyncio.gather(copying, return_exceptions=True)
    return blobs


async def _manifest(source: ImageSource, scratch: Path) -> tuple[bytes, _Manifest]:
    try:
        async with asyncio.timeout(_MANIFEST_SECONDS if isinstance(source, RemoteReference) else None):
            raw = await _skopeo(source, scratch, ("inspect", "--raw"))
        return raw, _Manifest.model_validate_json(raw)
    except TimeoutError:
        raise DriverError(f"{source}: its registry did not answer in {_MANIFEST_SECONDS} s") from None
    except ValidationError:
        raise ImageError(f"{source} has a manifest that is not an OCI or Docker image's") from None


async def _skopeo(source: ImageSource, scratch: Path, command: tuple[str, ...], *rest: str) -> bytes:
    if shutil.which("skopeo") is None:
        raise ImageError(f"{source}: {MISSING}")
    if isinstance(source, RemoteReference):
        flag = "--src-tls-verify" if command[0] == "copy" else "--tls-verify"
        words, folder = [f"{flag}={str(not source.plain_http).lower()}", f"docker://{source}"], None
    else:
        name, folder = await asyncio.to_thread(source.for_skopeo, scratch)
        words = [name]
    result = await run_program("skopeo", f"--tmpdir={scratch}", *command, *words, *rest, cwd=folder)
    if result.code != 0:
        cause = result.error.rpartition('msg="')[2].rstrip('" ').replace('\\"', '"')
        refused = isinstance(source, Archive) or any(word in cause.lower() for word in _IMAGE_ERRORS)
        raise (ImageError if refused else DriverError)(f"{source}: {cause}")
    return result.stdout


def bytes_in(folder: Path) -> int:
    total = 0
    for path in folder.glob("*"):
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total
