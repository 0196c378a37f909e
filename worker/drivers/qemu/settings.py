"""Settings of the `qemu` driver."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field

from traforetto.common.settings import Settings, UserPath


def _default_images_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "traforetto/images"


class ImageFolderSettings(Settings):
    qemu_images_dir: UserPath = Field(
        default_factory=_default_images_dir,
        description="Where VM images live, a folder each. Default: ~/.local/share/traforetto/images.",
    )


class QemuSettings(ImageFolderSettings):
    qemu_acceleration: Literal["auto", "required", "off"] = Field(
        "auto", description="Whether QEMU uses KVM or HVF: auto (else it emulates), required or off."
    )
