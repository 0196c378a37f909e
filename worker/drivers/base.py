"""The seam between the worker and whatever makes its guests."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol, runtime_checkable

from asyncssh import SSHClientConnection
from pydantic import BaseModel, ConfigDict

from traforetto.common.api.models import Virtualization
from traforetto.common.api.storage import ImageConfig
from traforetto.common.protocol.pools import PoolKey
from traforetto.worker.capabilities import Capabilities

if TYPE_CHECKING:
    from traforetto.worker.host.disk_image import MountedImage


ClaimDisk = Callable[[int], Awaitable[None]]
"""Says how many bytes a pull takes by now. Raises DiskShortage, or makes room for them."""
PullPermit = Callable[[], AbstractAsyncContextManager[ClaimDisk]]
"""Waits for a turn to fetch an image. One that is already here needs none."""


@asynccontextmanager
async def unlimited_pull() -> AsyncIterator[ClaimDisk]:
    async def claim(size: int) -> None:
        pass

    yield claim


class SavedOrigin(BaseModel):
    """What a guest keeps of its saved image, which may be deleted under it."""

    model_config = ConfigDict(frozen=True)

    layers: tuple[str, ...]  # the lowest first
    config: ImageConfig
    base_image: str


class VolumeClaim(BaseModel):
    """A volume that the driver keeps, and that a guest has to start with."""

    model_config = ConfigDict(frozen=True)

    volume_id: str
    size_mib: int
    path: str
    read_only: bool


class GuestSpec(BaseModel):
    """Recorded before a guest starts, and enough for a later worker to find it again."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    guest_id: str
    virtualization: Virtualization
    image: str
    image_version: str
    cpu: int
    memory_mib: int
    saved: SavedOrigin | None = None  # `image_version` is then that of the image below its layers
    claims: tuple[VolumeClaim, ...] = ()

    @property
    def layers(self) -> tuple[str, ...]:
        return self.saved.layers if self.saved else ()

    @property
    def key(self) -> PoolKey:
        return PoolKey(self.virtualization, self.image, self.cpu)


@dataclass(frozen=True)
class MissingIsolation:
    """A protection that guests would lack on this host. A production worker does not offer such a driver."""

    problem: str
    fix: str


@dataclass(frozen=True)
class Probe:
    usable: bool
    detail: str  # how it runs here, or why it cannot
    fix: str | None = None
    warnings: tuple[str, ...] = ()  # limits that this host cannot enforce, and the like
    default_image: str | None = None
    missing_walls: tuple[MissingIsolation, ...] = ()


@dataclass(frozen=True)
class GuestDiskUsage:
    """What a guest takes of the state folder, without its image."""

    total_bytes: int
    unnamed_bytes: int = 0  # the part in deleted files that its processes keep open
    memory_bytes: int = 0  # the part that is a hibernating guest's memory
    files: int = 0  # where a copy of it would take an inode for each
    in_one_file: bool = False  # a disk image, so that its files take none of the host's inodes

    @property
    def inodes(self) -> int:
        return 0 if self.in_one_file else self.files

    @property
    def unsaved_bytes(self) -> int:
        return self.unnamed_bytes + self.memory_bytes


class Driver(Protocol):
    """Every method may be cancelled, and `destroy` then clears up whatever was left."""

    capabilities: Capabilities

    async def probe(self) -> Probe:
        """Whether guests can run here. Never raises, and has a deadline."""

    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        """Fetch the image if need be, and name its version. Every create asks, so a cached one is quick."""

    async def start(self, spec: GuestSpec) -> None:
        """Boot the guest, from its own disk if it has one, and return once `connect` can succeed."""

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        """One attempt at a new connection."""

    async def stop(self, spec: GuestSpec) -> None:
        """End the guest, awake or hibernating, and keep its disk. Does nothing to a stopped one."""

    async def destroy(self, guest_id: str) -> None:
        """Leave nothing of the guest, in whatever state it is, even if it never started."""

    async def stored(self, guest_id: str) -> GuestDiskUsage:
        """In any state. It may take as long as reading all of the guest's folders."""

    async def list(self) -> dict[str, bool]:
        """This worker's guests by id, each with whether it has a live process."""

    async def close(self) -> None:
        """Let go of what the driver itself holds. Guests keep running."""


@dataclass(frozen=True)
class Hibernation:
    keeps_processes: bool
    holds_memory: bool
    held_bytes: int | None = None  # how much of it, where the driver can tell


@runtime_checkable
class Hibernating(Protocol):
    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        """Safe to repeat: after a restart the worker asks again, and is told what is really kept."""

    async def wake(self, spec: GuestSpec) -> None:
        """Resume a guest that kept its processes, with its clock right."""


@runtime_checkable
class Forking(Protocol):
    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        """Give `child` a copy of the disk of `parent`, which is in any state and stays in it."""


# A saved image's base is the version of an image on its worker, or one of these.
OWN_HOST = "host"  # each worker's own, as it is now
IN_LAYERS = ""  # it came from a registry, as the first layer


class LayerStore(Protocol):
    """A layer never changes. One that was cut short is a layer all the same to `ids` and `drop`."""

    layer_type: str  # as a registry is told
    base_type: str

    def ids(self) -> list[str]: ...

    def base_of(self, spec: GuestSpec) -> str: ...

    async def version_of(self, base: str, layers: Sequence[str]) -> str:
        """The `image_version` for a guest."""

    async def deduplicate(self, layer_id: str, earlier_id: str) -> int:
        """Make a new one share what an earlier one of the same guest has too. Gives the bytes that this freed."""

    async def seal(self, layer_id: str) -> GuestDiskUsage:
        """Bring a new one to the device, and give its size."""

    async def export_layer(self, layer_id: str, target: Path) -> None: ...

    async def export_base(self, layer_id: str, target: Path) -> None:
        """The image that this layer rests on."""

    async def import_layer(self, layer_id: str, source: Path, base: str, below: Sequence[str]) -> None:
        """It may take the file away."""

    async def drop(self, layer_id: str) -> None: ...


@runtime_checkable
class Saving(Protocol):
    @property
    def layers(self) -> LayerStore: ...

    def image_config(self, spec: GuestSpec) -> ImageConfig:
        """Of an image that is not a saved one."""

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        """Make a layer of all that lies above the guest's first `rests_on`. It is in any state, and stays in it."""


@runtime_checkable
class Mounting(Protocol):
    async def mount(self, spec: GuestSpec, source: Path, path: str, read_only: bool) -> None:
        """Mount a folder or a disk image in a running guest, until it stops."""


@runtime_checkable
class Claiming(Protocol):
    """For a driver that keeps volumes itself. It makes each when a guest first has it."""

    async def drop_claim(self, volume_id: str) -> None: ...


@runtime_checkable
class EnforcesNetworkPolicy(Protocol):
    async def fence(self, spec: GuestSpec, network: Literal["none", "public"]) -> None:
        """Until the guest stops. Each boot begins with none."""


@runtime_checkable
class ExternallyScheduled(Protocol):
    """For a driver that can do nothing without an outside service."""

    def is_up(self) -> bool: ...

    def waiting_for_room(self) -> set[str]:
        """The guests that are starting, and for which that service has no room now."""


@dataclass(frozen=True)
class ResourceUsage:
    cpu_seconds: float | None = None
    memory_bytes: int | None = None
    disk_bytes: int | None = None  # for a guest that measures itself


@runtime_checkable
class Measuring(Protocol):
    """For guests that share the host's kernel, and so cannot measure themselves."""

    async def measure(self, spec: GuestSpec) -> ResourceUsage: ...

    def oom_kills(self, spec: GuestSpec) -> int:
        """How many of its processes were killed for want of memory. Asked on every exec."""


@dataclass(frozen=True)
class FullFolders:
    """The folders, of those that a guest writes to, that are over their limit."""

    disk: bool
    volumes: frozenset[Path]


@runtime_checkable
class LimitingWrites(Protocol):
    """For guests whose disks are in the state folder, and which the worker holds to a size."""

    disk_limit_bytes: int
    makes_disk_images: bool  # it can mount them, so new volumes should be such too

    def disk_image(self, guest_id: str) -> "MountedImage | None":
        """The file system of a running guest that has its own. After an adoption, `stored` has to open it."""

    async def refuse_writes(self, guest_id: str, full: FullFolders | None) -> None:
        """Make the guest's writes to these folders fail with ENOSPC, and no others."""

    def report_overrun(self, guest_id: str) -> None:
        """They have grown all the same, so end the processes whose writes cannot be refused."""


@dataclass(frozen=True)
class CachedImage:
    version: str
    size_bytes: int
    used_at: float


@runtime_checkable
class CachingImages(Protocol):
    """For a driver that keeps images in the state folder."""

    async def cached_images(self) -> list[CachedImage]: ...

    async def evict_image(self, version: str) -> None:
        """No guest rests on it. It must be out of reach before the first wait."""
