"""Settings of the VM drivers: `qemu`, `cloud-hypervisor`, `vetu` and `tart`."""

import os
from fnmatch import fnmatchcase
from ipaddress import IPv4Network
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, SecretStr, model_validator

from traforetto.common.api.fields import Matching
from traforetto.common.nix_program import CacheUrl
from traforetto.common.settings import TABLE, CommaSeparated, Settings, UserPath

PublicKey = Annotated[
    str, Matching(r"[^:\s]+:[A-Za-z0-9+/]{43}=", "must be a public key, NAME:BASE64, and not the secret one")
]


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


class CloudHypervisorSettings(VmImageSettings):
    cloud_hypervisor_path: UserPath | None = Field(
        None, description="The cloud-hypervisor program. Default: the one on PATH."
    )


class VmImageTable(Settings):
    """How to log in to a vetu or tart image. The defaults suit those that Cirrus Labs publishes."""

    image: str = Field(
        min_length=1, description="A shell-style pattern of references, or the exact name of a local VM."
    )
    ssh_user: str = Field(
        "admin", pattern=r"^[A-Za-z0-9_][A-Za-z0-9_.-]*$", description="Root, or a user with free sudo."
    )
    ssh_password: SecretStr = Field(SecretStr("admin"), description="Used once, on a guest's first boot.")
    ssh_port: int = Field(22, ge=1, le=65535, description="Where the image's OpenSSH listens.")
    insecure: bool = Field(False, description="Pull it over plain HTTP.")


class VmCliSettings(Settings):
    vetu_path: UserPath | None = Field(None, description="The vetu program. Default: the one on PATH.")
    tart_path: UserPath | None = Field(None, description="The tart program. Default: the one on PATH.")
    vetu_run_flags: Annotated[list[str], CommaSeparated] = Field(
        [], description="More flags for `vetu run`. With --net-host or --net-bridged, no network is closed."
    )
    tart_run_flags: Annotated[list[str], CommaSeparated] = Field(
        [], description="More flags for `tart run`. With --net-host or --net-bridged, no network is closed."
    )
    vm_allowed_networks: Annotated[list[IPv4Network], CommaSeparated] = Field(
        [],
        description="Private ranges that vetu and tart guests may reach. 0.0.0.0/0 turns the filter off.",
    )
    vm_command_timeout_seconds: float = Field(
        60, gt=0, description="The most that a vetu or tart command may take, apart from pull and clone."
    )
    vm_ssh_timeout_seconds: float = Field(
        240, gt=0, description="The most that a booting vetu or tart guest may take to accept a login."
    )
    vm_image_refresh_seconds: float = Field(
        300, gt=0, description="The time between checks on whether a vetu or tart image's tag has moved."
    )
    vm_image: list[VmImageTable] = Field(
        [],
        description="How to log in to vetu and tart images. The first match counts.",
        json_schema_extra=TABLE,
    )

    def vm_image_table(self, image: str) -> VmImageTable:
        matches = (table for table in self.vm_image if fnmatchcase(image, table.image))
        return next(matches, VmImageTable(image=image))
