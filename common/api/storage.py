"""The API's requests and responses for what outlasts a sandbox: saved images and volumes."""

import re
from datetime import datetime
from typing import Annotated, NamedTuple

from pydantic import Field, model_validator

from traforetto.common.api import limits
from traforetto.common.api.fields import GuestPath, Matching, Number, PlainName, Text, UserName
from traforetto.common.api.models import RequestModel, ResponseModel

SAVED = "saved:"
STEP = "_"  # and its build key are the name of a build's cached step. No other name starts so.
_REFERENCE = re.compile(r"([A-Za-z0-9_][A-Za-z0-9_.-]{0,127})(?:@(sha256:[0-9a-f]{64}))?")


class Reference(NamedTuple):
    """A saved image's name, and perhaps one of its versions."""

    name: str
    digest: str | None = None

    def __str__(self) -> str:
        return SAVED + self.name + (f"@{self.digest}" if self.digest else "")

    @classmethod
    def parse(cls, text: str) -> "Reference | None":
        """Parse `NAME` or `NAME@DIGEST`, with or without `saved:`."""
        found = _REFERENCE.fullmatch(text.removeprefix(SAVED))
        return cls(found[1], found[2]) if found else None

    @property
    def is_step(self) -> bool:
        return self.name.startswith(STEP)


def without_digest(image: str) -> str:
    return image.partition("@")[0] if image.startswith(SAVED) else image


class ImageConfig(ResponseModel):
    """How an image's programs are meant to run, as a Dockerfile says it."""

    env: dict[str, str] = {}
    workdir: str | None = None
    user: str | None = None
    entrypoint: list[str] = []
    cmd: list[str] = []
    shell: list[str] = []
    labels: dict[str, str] = {}
    exposed_ports: list[str] = []
    volumes: list[str] = Field([], description="Only a note: a create says what is mounted.")
    stop_signal: str | None = None
    on_build: list[str] = []


class ImageConfigRequest(RequestModel):
    env: dict[Annotated[str, Matching(r"[^=\x00]+", "a name must not be empty, or have '='")], Text] = {}
    workdir: Annotated[GuestPath, Matching(r"/[\s\S]*", "must start with /")] | None = None
    user: UserName | None = None
    entrypoint: list[Text] = []
    cmd: list[Text] = []
    shell: list[Text] = []
    labels: dict[Text, Text] = {}
    exposed_ports: list[Annotated[str, Matching(r"[0-9]{1,5}/(tcp|udp|sctp)", "must be such as 80/tcp")]] = []
    volumes: list[GuestPath] = []
    stop_signal: Text | None = None

    @model_validator(mode="after")
    def _not_too_large(self) -> "ImageConfigRequest":
        if len(self.model_dump_json().encode()) > limits.IMAGE_CONFIG_BYTES:
            raise ValueError(f"is over {limits.IMAGE_CONFIG_BYTES:,} bytes; keep long values in files")
        return self


class SnapshotRequest(RequestModel):
    name: PlainName | None = Field(None, description="The image becomes `saved:NAME`.")
    config: ImageConfigRequest | None = Field(None, description="Each field replaces the source image's.")
    build_key: Annotated[str, Matching(r"[0-9a-f]{64}", "must be 64 hex digits")] | None = Field(
        None, description="What a builder made it from. With no `name`, it is the cached step `saved:_KEY`."
    )

    @model_validator(mode="after")
    def _has_a_name(self) -> "SnapshotRequest":
        if self.name is None and self.build_key is None:
            raise ValueError("name: is required")
        return self


class ImageVersion(ResponseModel):
    name: str
    image: str = Field(description="For a create. Add `@` and the digest to pin this version.")
    digest: str
    latest: bool = Field(description="Whether the name stands for this version.")
    virtualization: str
    size_bytes: int = Field(description="Of what it adds to the image that it came from.")
    created_at: datetime
    pushed_to: str | None = Field(None, description="Its name in the operator's registry.")


class SavedImage(ImageVersion):
    base: str = Field(description="The image that it was first made from.")
    config: ImageConfig
    build_key: str | None = None


class ImageList(ResponseModel):
    images: list[ImageVersion] = Field(description="By name, and then the newest first.")


class SandboxImage(ResponseModel):
    image: str
    version: str = Field(description="Changes whenever the image does. For a saved one, its digest.")
    config: ImageConfig


class VolumeRequest(RequestModel):
    name: PlainName
    size_mib: Annotated[int, Field(ge=1, le=10**9), Number] = 10240


class Volume(ResponseModel):
    name: str
    size_mib: int
    used_bytes: int = Field(description="As last measured. Showing one volume measures it.")
    created_at: datetime
    sandboxes: list[str] = Field([], description="Those that have it mounted, in any state.")


class VolumeList(ResponseModel):
    volumes: list[Volume]
