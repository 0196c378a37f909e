"""Settings of the `qemu` driver."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from traforetto.common.nix_program import CacheUrl
from traforetto.common.settings import CommaSeparated, Settings, UserPath
from traforetto.worker.drivers.vm.nix.signatures import PublicKey


def _default_images_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "traforetto/images"


class ImageFolderSettings(Settings):
    qemu_images_dir: UserPath = Field(
        default_factory=_default_images_dir,
        description="Where VM images live, a folder each. Default: ~/.local/share/traforetto/images.",
    )


class VmImageSettings(ImageFolderSettings):
    nix_caches: Annotated[list[CacheUrl], CommaSeparated] = Field(
        [], description="Binary caches that Nix images are fetched from. With none, they are refused."
    )
    nix_trusted_keys: Annotated[list[PublicKey], CommaSeparated] = Field(
        [], description="Public keys, of which one must have signed each path of a Nix image."
    )

    @model_validator(mode="after")
    def _caches_need_keys(self) -> Self:
        if self.nix_caches and not self.nix_trusted_keys:
            raise ValueError("nix_caches needs nix_trusted_keys, since unsigned paths are refused")
        return self


class QemuSettings(VmImageSettings):
    qemu_acceleration: Literal["auto", "required", "off"] = Field(
        "auto", description="Whether QEMU uses KVM or HVF: auto (else it emulates), required or off."
    )
    qemu_boot_snapshots: bool = Field(
        True,
        description="Restore new guests from a snapshot of their image's boot. They then share a kernel layout.",
    )
