"""Stores the layers of containers' saved images. Each is a folder with `root`, `layer.json`, and a link to its base."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from traforetto.worker.drivers.base import IN_LAYERS, OWN_HOST, GuestDiskUsage, GuestSpec
from traforetto.worker.drivers.container.ids import Owners
from traforetto.worker.drivers.container.images.cache import EMPTY, ContainerImages, make_passable
from traforetto.worker.drivers.container.programs import host_image
from traforetto.worker.drivers.container.programs.merging import MergePlan
from traforetto.worker.drivers.container.programs.runner import run_own
from traforetto.worker.errors import ImageError
from traforetto.worker.host.trees import remove_tree, tree_usage


class _LayerMetadata(BaseModel):
    version: Literal[1] = 1
    owners: Owners
    suffix: str
    uid: int  # whose its files are, where a guest has a single account


class OverlayLayers:
    layer_type = base_type = "application/vnd.oci.image.layer.v1.tar"

    def __init__(self, folder: Path, images: ContainerImages, max_mib: int) -> None:
        self._folder = folder
        self._images = images
        self._max_mib = max_mib

    def root_of(self, layer_id: str) -> Path:
        return self._folder / layer_id / "root"

    def ids(self) -> list[str]:
        return [path.name for path in self._folder.glob("*")]

    def base_of(self, spec: GuestSpec) -> str:
        version = spec.image_version
        if version.startswith("host-"):
            return OWN_HOST
        return IN_LAYERS if version.startswith(EMPTY) else version

    async def version_of(self, base: str, layers: Sequence[str]) -> str:
        if base not in (OWN_HOST, IN_LAYERS):
            return base
        if self._metadata(layers[-1]).suffix != self._images.owners.suffix:
            raise ImageError(
                "it was saved when its worker ran as another user, or with other ids; save it again"
            )
        return await self._images.resolve("host") if base == OWN_HOST else await self._images.empty()

    async def copy(self, spec: GuestSpec, disk: Path, layer_id: str, rests_on: int) -> None:
        image = self._images.metadata(spec.image_version)
        owners = Owners(image.scheme, self._images.single_id if image.scheme == "single" else None)
        folder = self._make(layer_id, owners, image.uid)
        if self.base_of(spec) == spec.image_version:
            (folder / "image").symlink_to(f"../../images/{spec.image_version}")  # keeps it from collection
        roots = [str(self.root_of(layer)) for layer in spec.layers]
        plan = MergePlan(
            disk=str(disk),
            merged=roots[rests_on:][::-1],
            below=[*roots[:rests_on][::-1], str(self._images.folder / spec.image_version / "root")],
            shares=image.shares,
            scheme=image.scheme,
            target=str(self.root_of(layer_id)),
        )
        await run_own("merging", json.dumps(plan))

    async def deduplicate(self, layer_id: str, earlier_id: str) -> int:
        return int(await run_own("deduplicating", self.root_of(layer_id), self.root_of(earlier_id)))

    async def seal(self, layer_id: str) -> GuestDiskUsage:
        await run_own("layers", "flush", self._folder / layer_id)
        size_bytes, files = await tree_usage(self.root_of(layer_id))
        return GuestDiskUsage(size_bytes, files=files)

    async def export_layer(self, layer_id: str, target: Path) -> None:
        await self._pack(layer_id, self.root_of(layer_id), target)

    async def export_base(self, layer_id: str, target: Path) -> None:
        await self._pack(layer_id, (self._folder / layer_id / "image/root").resolve(), target)

    async def import_layer(self, layer_id: str, source: Path, base: str, below: Sequence[str]) -> None:
        owners = self._images.owners
        self._make(layer_id, owners, host_image.GUEST_UID if base == OWN_HOST else 0)
        await run_own(
            "layer_tar", "unpack", source, self.root_of(layer_id), *owners.words, str(self._max_mib)
        )

    async def drop(self, layer_id: str) -> None:
        await remove_tree(self._folder / layer_id)

    def _make(self, layer_id: str, owners: Owners, uid: int) -> Path:
        make_passable(self._folder)
        (folder := self._folder / layer_id).mkdir()
        os.chmod(folder, owners.folder_mode)
        metadata = _LayerMetadata(owners=owners, suffix=owners.suffix, uid=uid)
        (folder / "layer.json").write_text(metadata.model_dump_json())
        return folder

    def _metadata(self, layer_id: str) -> _LayerMetadata:
        return _LayerMetadata.model_validate_json((self._folder / layer_id / "layer.json").read_bytes())

    async def _pack(self, layer_id: str, root: Path, target: Path) -> None:
        metadata = self._metadata(layer_id)
        await run_own("layer_tar", "pack", target, root, *metadata.owners.words, str(metadata.uid))
