"""The qcow2 disks of QEMU and Cloud Hypervisor guests, and the worker's copies of the images that they rest on.

A guest holds hard links to its image's files, so they last as long as it does, whatever becomes of the image.
"""

import asyncio
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from traforetto.common.api.nix import is_nix
from traforetto.worker.drivers.base import CachedImage, PullPermit, unlimited_pull
from traforetto.worker.drivers.vm.nix.images import NixImages
from traforetto.worker.drivers.vm.shared.images import VmImage, find_image, read_image
from traforetto.worker.drivers.vm.shared.tools import run_tool
from traforetto.worker.errors import DriverError, ImageError
from traforetto.worker.host.durable import put_in_place, sync_folder
from traforetto.worker.host.trees import file_bytes, remove_tree

BASE = "base"
DISK = "disk.qcow2"
DRAFT = "disk.part"


class BaseImages:
    """The worker's copies of the operator's images, by version, together with its Nix images."""

    def __init__(self, images_dir: Path, folder: Path, nix: NixImages) -> None:
        self._nix = nix
        self._images_dir = images_dir
        self._folder = folder
        self._changing = asyncio.Lock()

    async def pin(self, name: str, permit: PullPermit = unlimited_pull) -> str:
        """Keep a copy of the image as it is now, and return its version."""
        if is_nix(name):
            return await self._nix.pin(name, permit)
        image = find_image(self._images_dir, name)
        if not (self._folder / name / image.version).exists():
            async with permit() as claim, self._changing:
                await claim(file_bytes(image.folder / file for file in image.spec.files))
                await self._pin(name, image)
        os.utime(self._folder / name / image.version)
        return image.version

    def cached(self) -> list[CachedImage]:
        return self._nix.cached() + [
            CachedImage(pinned.name, file_bytes(pinned.iterdir()), pinned.stat().st_mtime)
            for pinned in self._folder.glob("[!.]*/*")
        ]

    async def evict(self, version: str) -> None:
        evicted = self._folder / ".evicted"
        for pinned in list(self._folder.glob(f"[!.]*/{version}")):
            evicted.mkdir(exist_ok=True)
            pinned.rename(evicted / str(time.time_ns()))
        await self._nix.evict(version)
        await remove_tree(evicted)

    async def make_disk(self, name: str, version: str, guest: Path) -> None:
        if is_nix(name):
            await make_disk_on(await self._nix.files_for(name, guest), guest)
            return
        if not (self._folder / name / version).exists():
            version = await self.pin(name)  # it was rebuilt a moment ago
        await make_disk_on(self._folder / name / version, guest)

    async def _pin(self, name: str, image: VmImage) -> None:
        if (self._folder / name / image.version).exists():
            return
        await remove_tree(draft := self._folder / ".draft")
        draft.mkdir(parents=True)
        image.spec.write_to(draft)
        for file in image.spec.files:
            await _link_or_copy((image.folder / file).resolve(), draft / file)
        if read_image(image.folder).version != image.version:
            raise DriverError(f"the image {name} changed while it was being read; try again")
        (self._folder / name).mkdir(exist_ok=True)
        draft.rename(self._folder / name / image.version)
        for pinned in list(self._folder.glob("[!.]*/*")):
            if not self._is_current(pinned):
                pinned.rename(draft)  # at one stroke, so that no guest starts from half of it
                await remove_tree(draft)

    def _is_current(self, pinned: Path) -> bool:
        with suppress(ImageError):
            return find_image(self._images_dir, pinned.parent.name).version == pinned.name
        return False


def layer_name(position: int) -> str:
    return f"layer+{position:03}"  # no image's file can have this name


def layer_files(base: Path) -> list[Path]:
    """The layers' files of a saved image, the lowest first."""
    return sorted(base.glob("layer+[0-9]*"))


def top_of(base: Path) -> tuple[str, str]:
    """The file that a new disk rests on, and its format."""
    layers = layer_files(base)
    return (layers[-1].name, "qcow2") if layers else (read_image(base).spec.disk, "raw")


async def make_disk_on(base: Path, guest: Path) -> None:
    await draft_disk(base, guest)
    await commit_disk(guest)


async def copy_resting_disk(parent: Path, child: Path) -> None:
    """Copy the disk of a guest that is stopped or paused."""
    _link_base(parent / BASE, child)
    try:
        await run_tool("cp", parent / DISK, child / DRAFT)
    except DriverError:
        (child / DRAFT).unlink(missing_ok=True)  # its space may be what the parent needs to go on
        raise
    await commit_disk(child)


async def commit_disk(guest: Path) -> None:
    """Put a drafted disk in place. A guest's fsync reaches only that file, so all that it rests on is synced here."""
    await sync_folder(guest / BASE, parents=4)
    await put_in_place(guest / DRAFT, guest / DISK)


async def draft_disk(base: Path, guest: Path) -> None:
    _link_base(base, guest)
    top, kind = top_of(guest / BASE)
    await run_tool(
        "qemu-img", "create", "-q", "-f", "qcow2", "-F", kind, "-b", f"{BASE}/{top}", DRAFT, cwd=guest
    )


def _link_base(base: Path, guest: Path) -> None:
    shutil.rmtree(guest / BASE, ignore_errors=True)
    (guest / BASE).mkdir()
    for file in base.iterdir():
        os.link(file, guest / BASE / file.name)


async def _link_or_copy(source: Path, copy: Path) -> None:
    """Link a read-only file, and copy any other, since that may be changed in place."""
    if not source.stat().st_mode & 0o222:
        with suppress(OSError):
            os.link(source, copy)
            return
    await run_tool("cp", source, draft := copy.with_name(".part"))  # cp keeps a disk's holes
    await put_in_place(draft, copy)
