"""The layers of VMs' saved images. Each is a folder like a guest's `base`, with hard links to all below it."""

import asyncio
import filecmp
import os
import shutil
import tarfile
from collections.abc import Sequence
from pathlib import Path

from traforetto.worker.drivers.base import GuestDiskUsage, GuestSpec
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK, layer_files, layer_name, top_of
from traforetto.worker.drivers.vm.shared.images import NAME, SPEC_FILE, read_spec
from traforetto.worker.drivers.vm.shared.tools import run_tool
from traforetto.worker.errors import DriverError
from traforetto.worker.host.durable import sync_folder
from traforetto.worker.host.freeing import unlink_in_background
from traforetto.worker.host.trees import file_bytes, remove_tree

_PACKED_DISK = "disk+packed"  # no image's file can have this name


class Qcow2Layers:
    layer_type = "application/vnd.traforetto.vm.layer.v1.qcow2"
    base_type = "application/vnd.traforetto.vm.base.v1.tar"

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def base_at(self, layer_id: str) -> Path:
        return self._folder / layer_id / BASE

    def ids(self) -> list[str]:
        return [path.name for path in self._folder.glob("*")]

    def base_of(self, spec: GuestSpec) -> str:
        return spec.image_version

    async def version_of(self, base: str, layers: Sequence[str]) -> str:
        return base

    def make(self, layer_id: str) -> Path:
        (folder := self._folder / layer_id).mkdir(0o700, parents=True)
        return folder

    async def commit(self, layer_id: str, spec: GuestSpec, rests_on: int) -> None:
        """Make a layer of the disk that was copied into its folder."""
        folder, base = self._folder / layer_id, self.base_at(layer_id)
        (folder / DISK).rename(new := base / "layer+new")
        await _rebase(new, *top_of(base), unchanged=True)
        if rests_on < len(spec.layers):
            kept = self.base_at(spec.layers[rests_on - 1])
            await _rebase(new, *top_of(kept), unchanged=False)
            for merged in layer_files(base)[len(layer_files(kept)) :]:
                merged.unlink()
        new.rename(base / layer_name(len(layer_files(base))))

    async def deduplicate(self, layer_id: str, earlier_id: str) -> int:
        """Share the earlier layer's file if nothing has changed. A VM's layer is one file, so it is all or nothing."""
        new, earlier = (layer_files(self.base_at(one))[-1] for one in (layer_id, earlier_id))
        if not await asyncio.to_thread(filecmp.cmp, new, earlier, shallow=False):
            return 0
        unlink_in_background(new)
        os.link(earlier, new)
        return file_bytes([new])

    async def seal(self, layer_id: str) -> GuestDiskUsage:
        base = self.base_at(layer_id)
        own = layer_files(base)[-1:] or list(base.iterdir())
        await sync_folder(base, parents=3)
        return GuestDiskUsage(file_bytes(own))

    async def export_layer(self, layer_id: str, target: Path) -> None:
        os.link(layer_files(self.base_at(layer_id))[-1], target)

    async def export_base(self, layer_id: str, target: Path) -> None:
        """Write the base image as a tar, its disk as qcow2: a registry would store a raw disk's holes as zeros."""
        base = self.base_at(layer_id)
        spec, packed = read_spec(base), target.with_name(_PACKED_DISK)
        await run_tool("qemu-img", "convert", "-f", "raw", "-O", "qcow2", base / spec.disk, packed)
        others = [base / name for name in (SPEC_FILE, *spec.files) if name != spec.disk]

        def pack() -> None:
            with tarfile.open(target, "w") as archive:
                for file in (*others, packed):
                    entry = tarfile.TarInfo(file.name)
                    entry.size = file.stat().st_size
                    with file.open("rb") as content:
                        archive.addfile(entry, content)

        await asyncio.to_thread(pack)
        packed.unlink()

    async def import_layer(self, layer_id: str, source: Path, base: str, below: Sequence[str]) -> None:
        (folder := self.make(layer_id) / BASE).mkdir()
        if not below:
            await asyncio.to_thread(_unpack, source, folder)
            packed, disk = folder / _PACKED_DISK, folder / read_spec(folder).disk
            await run_tool("qemu-img", "convert", "-f", "qcow2", "-O", "raw", packed, disk)
            packed.unlink()
            return
        for file in self.base_at(below[-1]).iterdir():
            os.link(file, folder / file.name)
        await _rebase(source, *top_of(folder), unchanged=True)
        source.rename(folder / layer_name(len(layer_files(folder))))

    async def drop(self, layer_id: str) -> None:
        await remove_tree(self._folder / layer_id)


async def _rebase(disk: Path, backing: str, kind: str, *, unchanged: bool) -> None:
    how = ["-u"] if unchanged else []
    await run_tool(
        "qemu-img", "rebase", *how, "-f", "qcow2", "-b", backing, "-F", kind, disk.name, cwd=disk.parent
    )


def _unpack(source: Path, folder: Path) -> None:
    try:
        with tarfile.open(source, "r:") as archive:
            for entry in archive:
                plain = entry.isreg() and (NAME.fullmatch(entry.name) or entry.name == _PACKED_DISK)
                if not plain or (content := archive.extractfile(entry)) is None:
                    raise tarfile.TarError(f"it has the entry {entry.name[:100]!r}")
                with (folder / entry.name).open("xb") as file:
                    shutil.copyfileobj(content, file, 1 << 20)
    except tarfile.TarError as error:
        raise DriverError(f"its first layer is not a VM image: {error}") from None
