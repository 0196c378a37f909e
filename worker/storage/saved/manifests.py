"""A saved image's manifest in a registry: an OCI image for a container, and an OCI artifact for a VM."""

import json
from contextlib import suppress
from typing import Literal, NamedTuple

from pydantic import BaseModel

from traforetto.common.protocol.inventories import ImageReport
from traforetto.worker.drivers.base import IN_LAYERS, OWN_HOST
from traforetto.worker.drivers.container.images.skopeo import architecture
from traforetto.worker.drivers.oci_config import to_oci
from traforetto.worker.storage.saved.records import Blob, ImageRecord
from traforetto.worker.storage.saved.repository import MANIFEST_TYPE, digest_of

VERSION_TAG = "_v"  # and its digest. A registry may collect a manifest that has no tag.
_ANNOTATION = "traforetto.image"
_CONFIG_TYPES = {
    "container": "application/vnd.oci.image.config.v1+json",
    **dict.fromkeys(("qemu", "cloud-hypervisor"), "application/vnd.traforetto.vm.config.v1+json"),
}


class ImageAnnotation(BaseModel):
    """What the manifest's annotation holds."""

    version: Literal[1] = 1
    name: str
    stamp: int
    virtualization: str
    architecture: str
    size_bytes: int
    base: str
    base_image: str
    build_key: str | None = None


class _Manifest(BaseModel):
    config: Blob
    layers: list[Blob]
    annotations: dict[str, str]


class RegistryImage(NamedTuple):
    digest: str
    about: ImageAnnotation
    config: Blob
    layers: list[Blob]

    def report(self, repository: str, latest: bool) -> ImageReport:
        fields = self.about.model_dump(include={"name", "stamp", "virtualization", "size_bytes"})
        pushed_to = f"{repository}@{self.digest}"
        return ImageReport(**fields, digest=self.digest, latest=latest, pushed_to=pushed_to, pulled=True)


def config_of(record: ImageRecord, layers: list[Blob]) -> bytes:
    """The image's OCI config. Layers are not compressed, so their digests are their diff ids."""
    document = {
        "created": record.describe(True).created_at.isoformat(),
        "architecture": architecture(),
        "os": "linux",
        "config": to_oci(record.config),
        "rootfs": {"type": "layers", "diff_ids": [layer.digest for layer in layers]},
    }
    return json.dumps(document).encode()


def manifest_of(record: ImageRecord, config: Blob, layers: list[Blob], types: list[str]) -> bytes:
    about = ImageAnnotation(
        **record.model_dump(include=set(ImageAnnotation.model_fields) - {"base"}),
        architecture=architecture(),
        base=OWN_HOST if record.base == OWN_HOST else IN_LAYERS,
    )
    document = {
        "schemaVersion": 2,
        "mediaType": MANIFEST_TYPE,
        "config": {"mediaType": _CONFIG_TYPES[record.virtualization], **config.model_dump()},
        "layers": [
            {"mediaType": kind, **layer.model_dump()} for kind, layer in zip(types, layers, strict=True)
        ],
        "annotations": {_ANNOTATION: about.model_dump_json()},
    }
    return json.dumps(document).encode()


def read_manifest(content: bytes) -> RegistryImage | None:
    """Parse a saved image's manifest. None for any that this version cannot start."""
    with suppress(ValueError, KeyError):
        manifest = _Manifest.model_validate_json(content)
        about = ImageAnnotation.model_validate_json(manifest.annotations[_ANNOTATION])
        if manifest.layers and about.base in (OWN_HOST, IN_LAYERS):
            return RegistryImage(digest_of(content), about, manifest.config, manifest.layers)
    return None
