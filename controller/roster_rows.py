"""The values in the roster's rows. Workers store them, so fields keep their names and a new one needs a default."""

from typing import Literal

from pydantic import BaseModel, Field

from traforetto.common.api.ids import worker_id_for
from traforetto.common.protocol.heartbeats import SandboxReport
from traforetto.common.protocol.inventories import ImageReport, StorageInventory, Stores


class Member(BaseModel):
    """The row of one worker's state directory, under its `instance_id`."""

    hostname: str
    url: str
    stores: Stores
    state: Literal["present", "away", "unknown", "retired"] = Field(
        description="`unknown` is away, with no one to confirm that the roster has all of its names."
    )
    away_since: float = Field(0, description="In Unix time.")
    sandboxes: list[SandboxReport] | None = Field(None, description="When it left, if that was seen.")

    @property
    def worker_id(self) -> str:
        return worker_id_for(self.hostname)

    def may_mount(self, client_id: str, volume: str) -> bool:
        return self.sandboxes is None or any(
            one.client_id == client_id and volume in one.volumes for one in self.sandboxes
        )


class HeldNames(BaseModel):
    """The names that one client has on one member, apart from cached images and shared volumes."""

    volumes: dict[str, int] = Field({}, description="With their sizes in MiB, and those being made.")
    images: dict[str, int] = Field({}, description="With the stamps of their newest versions.")
    pushed: dict[str, int] = Field({}, description="The same, of versions that the registry has too.")
    saving: dict[str, int] = Field({}, description="The same, of saves that have begun.")
    image_bytes: int = 0

    @property
    def size_bytes(self) -> int:
        return self.image_bytes + (sum(self.volumes.values()) << 20)

    def stamp_of(self, name: str) -> int:
        return max(table.get(name, 0) for table in (self.images, self.pushed, self.saving))

    def updated(self, inventory: StorageInventory, shared_store: str | None) -> "HeldNames":
        """Return these names as a report leaves them. A write keeps its name until the worker says that it ended."""
        names = HeldNames(
            volumes={name: size for name, size in self.volumes.items() if name in inventory.making},
            saving={name: stamp for name, stamp in self.saving.items() if name in inventory.saving},
            image_bytes=inventory.image_bytes,
        )
        names.volumes.update(
            (one.name, one.size_mib) for one in inventory.volumes if one.store != shared_store
        )
        for image in inventory.images:
            if not image.pulled and not image.reference.is_step:
                table = names.pushed if image.pushed_to else names.images
                table[image.name] = max(image.stamp, table.get(image.name, 0))
        return names


class Overrides(BaseModel):
    """The deletes and moves of one client's names that one member has missed, and has yet to apply."""

    deleted: dict[str, int] = Field({}, description="A name or a digest: its versions up to that stamp.")
    moved: dict[str, int] = Field({}, description="A name stands for no version below that stamp.")
    displaced: list[str] = Field([], description="Volumes whose names were reused or deleted.")

    def deletes(self, image: ImageReport) -> bool:
        stamp = max(self.deleted.get(image.name, 0), self.deleted.get(image.digest, 0))
        return not image.pulled and image.stamp <= stamp

    def supersedes(self, image: ImageReport) -> bool:
        return image.latest and image.stamp < self.moved.get(image.name, 0)

    def updated(self, inventory: StorageInventory) -> "Overrides":
        """Return the overrides that still apply after a report."""
        deleted = {key for one in inventory.images if self.deletes(one) for key in (one.name, one.digest)}
        moved = {one.name for one in inventory.images if self.supersedes(one)} | set(inventory.saving)
        volumes = {one.name for one in inventory.volumes}
        return Overrides(
            deleted={key: stamp for key, stamp in self.deleted.items() if key in deleted},
            moved={name: stamp for name, stamp in self.moved.items() if name in moved},
            displaced=[name for name in self.displaced if name in volumes],
        )
