"""The messages between the controller and its workers about saved images and volumes."""

from datetime import UTC, datetime

from pydantic import BaseModel, Field

from traforetto.common.api.storage import ImageVersion, Reference, SavedImage

SAVE_PATH = "/fleet/save"
SHOW_IMAGE_PATH = "/fleet/images/show"
LIST_IMAGES_PATH = "/fleet/images/list"
DELETE_IMAGE_PATH = "/fleet/images/delete"
MAKE_VOLUME_PATH = "/fleet/volumes/make"
MEASURE_VOLUME_PATH = "/fleet/volumes/measure"
DELETE_VOLUME_PATH = "/fleet/volumes/delete"


class ImageReport(BaseModel):
    name: str
    digest: str
    virtualization: str
    size_bytes: int
    stamp: int = Field(
        description="Orders a name's versions. In microseconds, on the controller's clock and no worker's."
    )
    latest: bool = False
    pushed_to: str | None = None
    pulled: bool = Field(False, description="It is only a copy of what the registry has.")

    @property
    def reference(self) -> Reference:
        return Reference(self.name, self.digest)

    def describe(self, latest: bool) -> ImageVersion:
        return ImageVersion(
            **self.model_dump(include={"name", "digest", "virtualization", "size_bytes", "pushed_to"}),
            image=str(Reference(self.name)),
            latest=latest,
            created_at=datetime.fromtimestamp(self.stamp / 1e6, UTC),
        )


class VolumeReport(BaseModel):
    volume_id: str
    name: str
    store: str = Field(description="Names the directory that holds it. Workers that share one say the same.")
    size_mib: int
    used_bytes: int = 0
    created_at: datetime


class StorageInventory(BaseModel):
    """The saved images and volumes that one client has on one worker."""

    images: list[ImageReport] = []
    image_bytes: int = Field(0, description="As a quota counts them.")
    volumes: list[VolumeReport] = []
    saving: list[str] = Field([], description="The names of images whose saves have begun.")
    making: list[str] = Field([], description="The names of volumes that are being made.")


class Stores(BaseModel):
    """Where a worker can store images and volumes."""

    registry: bool = False
    volumes: str | None = Field(None, description="The store that its new volumes go to.")
    shared_volumes: bool = False

    @property
    def shared_store(self) -> str | None:
        return self.volumes if self.shared_volumes else None


class SaveRequest(BaseModel):
    """A worker's request for permission to write an image or a volume under a name."""

    client_id: str
    worker_id: str
    name: str
    volume_mib: int | None = Field(
        None, description="Given if the name is a new volume's, and not an image's."
    )


class SavePermit(BaseModel):
    stamp: int
    max_bytes: int | None = Field(None, description="For all of this client's images on this worker.")


class ImageLookup(BaseModel):
    client_id: str
    name: str = ""
    digest: str | None = None
    in_registry: bool = Field(False, description="Whether the registry is meant too.")
    skip_copies: bool = Field(False, description="Ask the registry even if the worker has a cached copy.")


class FoundImages(BaseModel):
    images: list[ImageReport] = []
    details: SavedImage | None = None


class VolumeLookup(BaseModel):
    client_id: str
    name: str
    size_mib: int = 0
