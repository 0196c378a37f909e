"""VM images for QEMU and Cloud Hypervisor: a folder with a kernel, an initrd, a raw disk and `image.toml`."""

import hashlib
import platform
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from traforetto.common.api.fields import Matching
from traforetto.common.api.validation import explain
from traforetto.common.text import read_text_file
from traforetto.worker.errors import ImageError

DEFAULT_IMAGE = "debian"
SPEC_FILE = "image.toml"
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_FILE_ADVICE = "must be the name of a file in the image's folder, of letters, digits, '.', '_' or '-'"
_FileName = Annotated[str, Matching(NAME.pattern, _FILE_ADVICE)]


def host_architecture() -> str:
    return {"aarch64": "arm64", "amd64": "x86_64"}.get(machine := platform.machine().lower(), machine)


class ImageSpec(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    version: Literal[1]
    architecture: Literal["x86_64", "arm64"]
    kernel: _FileName
    initrd: _FileName | None = None
    disk: _FileName
    command_line: str = Field(pattern=r"^[ -~]{1,1500}$")
    user: str = Field(pattern=r"^[A-Za-z_][A-Za-z0-9_.-]{0,31}$")

    @property
    def files(self) -> list[str]:
        return sorted({name for name in (self.kernel, self.initrd, self.disk) if name})

    def write_to(self, folder: Path) -> None:
        def literal(value: object) -> str:
            return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"' if isinstance(value, str) else str(value)

        fields = self.model_dump(exclude_none=True)
        (folder / SPEC_FILE).write_text("".join(f"{key} = {literal(fields[key])}\n" for key in fields))


@dataclass(frozen=True)
class VmImage:
    folder: Path
    spec: ImageSpec
    version: str


def image_names(images_dir: Path) -> list[str]:
    names = (spec.parent.name for spec in images_dir.glob(f"*/{SPEC_FILE}"))
    return sorted(filter(NAME.fullmatch, names))


def find_image(images_dir: Path, name: str) -> VmImage:
    if not NAME.fullmatch(name) or not (images_dir / name / SPEC_FILE).exists():
        raise ImageError(
            f"this worker has no qemu image named {name[:200]!r}; "
            "its operator can make one with: traforetto image build NAME"
        )
    image = read_image(images_dir / name)
    if image.spec.architecture != host_architecture():
        raise ImageError(f"{name} is for {image.spec.architecture}, and this host is {host_architecture()}")
    return image


def read_spec(folder: Path) -> ImageSpec:
    where = f"{folder.name}/{SPEC_FILE}"
    text = read_text_file(folder / SPEC_FILE, "the spec", ImageError)
    try:
        return ImageSpec.model_validate(tomllib.loads(text))
    except ValidationError as error:
        raise ImageError(f"{where}: {explain(error, ImageSpec)}") from None
    except tomllib.TOMLDecodeError as error:
        raise ImageError(f"{where} is not valid TOML: {error}") from None


def read_image(folder: Path) -> VmImage:
    """Read and check an image. Its version follows the spec and each file's size and time, so no disk is read."""
    spec = read_spec(folder)
    digest = hashlib.sha256(spec.model_dump_json().encode())
    for name in spec.files:
        if not (folder / name).is_file():
            raise ImageError(f"{folder.name}/{SPEC_FILE} names {name}, and its folder has no such file")
        status = (folder / name).stat()
        digest.update(f" {status.st_size} {status.st_mtime_ns}".encode())
    return VmImage(folder, spec, digest.hexdigest()[:16])
