"""What the worker stores of saved images. A change to these shapes needs a default, or a migration in the store."""

from pydantic import BaseModel, Field

from traforetto.common.api.storage import ImageConfig, SavedImage
from traforetto.common.protocol.inventories import ImageReport


class Blob(BaseModel):
    digest: str = Field(pattern=r"^sha256:[0-9a-f]{64}$")
    size: int = Field(ge=0)


class LayerRecord(BaseModel):
    layer_id: str
    client_id: str
    virtualization: str
    base: str
    below: str | None
    size_bytes: int = 0
    inodes: int = 0
    guest_id: str | None = None  # of the guest that it was saved from
    shares_with: str | None = None  # the layer that was last saved from that guest before it
    shared_bytes: int = 0  # of its size, in files that are one with that layer's
    blob: Blob | None = None  # as it was pushed or pulled

    @property
    def own_bytes(self) -> int:
        return self.size_bytes - self.shared_bytes


class ImageRecord(ImageReport):
    client_id: str
    base: str
    base_image: str
    layers: list[str]
    config: ImageConfig
    build_key: str | None = None
    used_at: float = 0

    @property
    def is_cache(self) -> bool:
        """It can be had again, from the registry or by building."""
        return self.pulled or self.reference.is_step

    def report(self) -> ImageReport:
        return ImageReport.model_construct(**{name: getattr(self, name) for name in ImageReport.model_fields})

    def details(self) -> SavedImage:
        version = self.describe(self.latest).model_dump()
        return SavedImage(**version, base=self.base_image, config=self.config, build_key=self.build_key)
