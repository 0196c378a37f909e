"""Fetches and caches Nix images, as folders like any VM image's, whose files are hard links into the Nix store.

A guest's folder holds the roots of its paths, so they end with it. An image that no guest uses has none: it stays
until the disk is short, or until somebody runs the collector on this store.
"""

import hashlib
import json
import os
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from traforetto.common.api.nix import NixImage, parse_reference
from traforetto.common.nix_program import NixError
from traforetto.worker.drivers.base import CachedImage, ClaimDisk, PullPermit, unlimited_pull
from traforetto.worker.drivers.vm.nix.store import NixStore, size_of
from traforetto.worker.drivers.vm.settings import VmImageSettings
from traforetto.worker.drivers.vm.shared.images import ImageSpec, host_architecture
from traforetto.worker.drivers.vm.shared.tools import run_tool
from traforetto.worker.errors import DriverError, ImageError
from traforetto.worker.host.durable import put_in_place
from traforetto.worker.host.trees import remove_tree

_RECORD = "nix.json"
_FILES = "files"
_GUEST_USER = "admin"
# Magic, version, the backing file's offset, the method of encryption, and from version 3 incompatible features.
_QCOW2_HEADER = struct.Struct(">4sIQ16xI36xQ")
_QCOW2_MAGIC = b"QFI\xfb"
_EXTERNAL_DATA_FILE = 1 << 2


class _Record(BaseModel):
    format: Literal[1] = 1
    reference: str
    version: str
    store_paths: list[str]
    size_bytes: int


class NixImages:
    def __init__(self, settings: VmImageSettings, folder: Path) -> None:
        self._settings = settings
        self._images = folder / "images"
        self._discarded = folder / "discarded"
        self._store = NixStore(folder, settings.nix_caches, settings.nix_trusted_keys, self._cached_paths)
        self._drafts: set[Path] = set()

    async def pin(self, reference: str, permit: PullPermit = unlimited_pull) -> str:
        """Fetch the image unless it is here, and return its version."""
        if not self._settings.nix_caches:
            raise ImageError("this worker fetches no Nix images; its operator can set nix_caches")
        image, folder = _parse(reference), self._folder_of(reference)
        if (record := self._complete_record(folder)) is None:
            async with permit() as claim:
                try:
                    async with self._store.keeping(image.store_paths):
                        await self._tidy()
                        record = await self._pull(image, folder, claim)
                except DriverError:
                    with suppress(DriverError):
                        await self._tidy()  # nothing counts what a refused image left
                    raise
        os.utime(folder)
        return record.version

    async def files_for(self, reference: str, guest: Path) -> Path:
        """The folder that a new guest's disk rests on."""
        folder = self._folder_of(reference)
        if self._complete_record(folder) is None:  # it was collected a moment ago
            await self.pin(reference)
            await self.hold(reference, guest)
        return folder / _FILES

    async def hold(self, reference: str, guest: Path) -> None:
        """Keep an image's paths from the collector while the guest exists. With a disk, it can boot without them."""
        paths = _parse(reference).store_paths
        if self._store.has(paths) and not missing_nix_program():
            (guest / "nix").mkdir(exist_ok=True)
            with _as_driver_error():
                await self._store.add_roots(paths, guest.resolve() / "nix/root")

    def cached(self) -> list[CachedImage]:
        self._store.drop_stale_roots()
        return [
            CachedImage(record.version, record.size_bytes, folder.stat().st_mtime)
            for folder, record in self._records()
        ]

    async def evict(self, version: str) -> None:
        if folders := [folder for folder, record in self._records() if record.version == version]:
            for folder in folders:
                self._discard(folder)
            await self._tidy()

    async def _pull(self, image: NixImage, folder: Path, claim: ClaimDisk) -> _Record:
        closure = await self._store.fetch(image.store_paths, claim)
        kernel, initrd, disk = (
            self._store.file_at(path, closure)
            for path in (image.kernelPath, image.initrdPath, image.diskImagePath)
        )
        # Two builds of one path can differ, and a saved layer fits only the disk that it was made on.
        contents = [image.reference.encode(), *(closure[path].fingerprint for path in sorted(closure))]
        record = _Record(
            reference=image.reference,
            version=hashlib.sha256(b"\n".join(contents)).hexdigest()[:32],
            store_paths=image.store_paths,
            size_bytes=size_of(closure),
        )

        async def claim_more(size: int) -> None:
            record.size_bytes += size
            await claim(record.size_bytes)

        spec = {"kernel": "kernel", "initrd": "initrd", "disk": "disk.raw", "user": _GUEST_USER}
        spec |= {"architecture": host_architecture(), "command_line": image.cmdline}
        with self._draft() as draft:
            (files := draft / _FILES).mkdir()
            ImageSpec.model_validate({"version": 1, **spec}).write_to(files)
            os.link(kernel, files / spec["kernel"])
            os.link(initrd, files / spec["initrd"])
            await _make_raw(disk, files / spec["disk"], claim_more)
            (draft / _RECORD).write_text(record.model_dump_json())
            for file in (draft / _RECORD, *files.iterdir()):
                await put_in_place(file, file)
            if folder.exists():
                self._discard(folder)
            self._images.mkdir(exist_ok=True)
            draft.rename(folder)
        return record

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        """A folder to build in. It lies among the discarded, so whatever becomes of the pull, `_tidy` removes it."""
        self._discarded.mkdir(exist_ok=True)
        self._drafts.add(draft := Path(tempfile.mkdtemp(dir=self._discarded)))
        try:
            yield draft
        finally:
            self._drafts.remove(draft)

    def _discard(self, folder: Path) -> None:
        with self._draft() as discarded:
            folder.rename(discarded)

    async def _tidy(self) -> None:
        """Remove all that no cached image, guest or pull needs."""
        self._store.drop_stale_roots()
        for folder in list(self._images.glob("*")):
            record = self._complete_record(folder)
            if record is None or folder != self._folder_of(record.reference):
                self._discard(folder)
        for folder in set(self._discarded.glob("*")) - self._drafts:
            await remove_tree(folder)
        with _as_driver_error():
            await self._store.collect()

    def _folder_of(self, reference: str) -> Path:
        """An image's folder. It depends on the trusted keys, since with other keys the image must be checked again."""
        identity = "\n".join([reference, *sorted(self._settings.nix_trusted_keys)])
        return self._images / hashlib.sha256(identity.encode()).hexdigest()[:32]

    def _complete_record(self, folder: Path) -> _Record | None:
        record = _read(folder)
        return record if record and self._store.has(record.store_paths) else None

    def _cached_paths(self) -> set[str]:
        return {path for _, record in self._records() for path in record.store_paths}

    def _records(self) -> list[tuple[Path, _Record]]:
        return [(folder, record) for folder in self._images.glob("*") if (record := _read(folder))]


def missing_nix_program() -> str | None:
    return next((name for name in ("nix", "nix-store") if not shutil.which(name)), None)


def _read(folder: Path) -> _Record | None:
    with suppress(FileNotFoundError, ValueError):
        return _Record.model_validate_json((folder / _RECORD).read_bytes())
    return None


def _parse(reference: str) -> NixImage:
    try:
        return parse_reference(reference)
    except ValueError as error:
        raise ImageError(f"this Nix image is refused: {error}") from None


@contextmanager
def _as_driver_error() -> Iterator[None]:
    try:
        yield
    except NixError as error:
        raise DriverError(str(error)) from None


async def _make_raw(source: Path, target: Path, claim_more: ClaimDisk) -> None:
    """Link or convert a disk. All but qcow2 is raw: no tool is left to guess, or sees a header that names a file."""
    with source.open("rb") as file:
        header = file.read(_QCOW2_HEADER.size).ljust(_QCOW2_HEADER.size, b"\0")
    magic, version, backing_offset, encryption, features = _QCOW2_HEADER.unpack(header)
    if magic != _QCOW2_MAGIC:
        os.link(source, target)
        return
    for present, what in (
        (backing_offset, "names a backing file"),
        (version > 2 and features & _EXTERNAL_DATA_FILE, "names a data file"),
        (encryption, "is encrypted"),
    ):
        if present:
            raise ImageError(f"diskImagePath is a qcow2 file that {what}; it must stand alone")
    try:
        measured = await run_tool(
            "qemu-img", "measure", "--output=json", "-f", "qcow2", "-O", "qcow2", source
        )
    except DriverError as error:
        raise ImageError(f"diskImagePath is a damaged qcow2 file: {error}") from None
    await claim_more(json.loads(measured)["required"])
    draft = target.with_name(".part")
    await run_tool("qemu-img", "convert", "-f", "qcow2", "-O", "raw", source, draft)
    draft.chmod(0o444)
    await put_in_place(draft, target)
