"""The interface that every driver implements, and the data that passes through it."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from asyncssh import SSHClientConnection
from pydantic import BaseModel

from traforetto.common.api.models import Virtualization
from traforetto.common.api.storage import ImageConfig
from traforetto.common.protocol.pools import PoolKey
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.host.disk_image import MountedImage

ClaimDisk = Callable[[int], Awaitable[None]]
"""Reports how many bytes a pull has taken so far. Frees space for them, or raises DiskShortageError."""
PullPermit = Callable[[], AbstractAsyncContextManager[ClaimDisk]]
"""Waits for a turn to fetch an image. One that is already here needs none."""


@asynccontextmanager
async def unlimited_pull() -> AsyncIterator[ClaimDisk]:
    async def claim(size: int) -> None:
        pass

    yield claim


class SavedOrigin(BaseModel, frozen=True):
    """What a guest keeps of its saved image, which may be deleted under it."""

    layers: tuple[str, ...]  # the lowest first
    config: ImageConfig
    base_image: str


class VolumeClaim(BaseModel, frozen=True):
    """A volume that the driver keeps, and that a guest has to start with."""

    volume_id: str
    size_mib: int
    path: str
    read_only: bool


class GuestSpec(BaseModel, frozen=True):
    """Describes one guest. It is stored before the guest starts, so that a later worker can find it again."""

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


@dataclass(frozen=True)
class Hibernation:
    """What a hibernating guest has kept."""

    keeps_processes: bool
    holds_memory: bool
    held_bytes: int | None = None  # how much of it, where the driver can tell


@dataclass(frozen=True)
class ResourceUsage:
    cpu_seconds: float | None = None
    memory_bytes: int | None = None
    disk_bytes: int | None = None  # for a guest that measures itself


@dataclass(frozen=True)
class FullFolders:
    """The folders, of those that a guest writes to, that are over their limit."""

    disk: bool
    volumes: frozenset[Path]


@dataclass(frozen=True)
class CachedImage:
    version: str
    size_bytes: int
    used_at: float


# A saved image's base is the version of an image on its worker, or one of these.
OWN_HOST = "host"  # each worker's own, as it is now
IN_LAYERS = ""  # it came from a registry, as the first layer


class LayerStore(Protocol):
    """A driver's layers of saved images. None ever changes, and `ids` and `drop` also cover unfinished ones."""

    layer_type: str  # as a registry is told
    base_type: str

    def ids(self) -> list[str]: ...

    def base_of(self, spec: GuestSpec) -> str: ...

    async def version_of(self, base: str, layers: Sequence[str]) -> str:
        """The `image_version` for a guest."""

    async def deduplicate(self, layer_id: str, earlier_id: str) -> int:
        """Make a new layer share data with an earlier one of the same guest. Returns the bytes freed."""

    async def seal(self, layer_id: str) -> GuestDiskUsage:
        """Sync a new layer to the device, and return its size."""

    async def export_layer(self, layer_id: str, target: Path) -> None: ...

    async def export_base(self, layer_id: str, target: Path) -> None:
        """Write the image that this layer rests on to `target`."""

    async def import_layer(self, layer_id: str, source: Path, base: str, below: Sequence[str]) -> None:
        """Make a layer from the exported file `source`, which may be moved or deleted."""

    async def drop(self, layer_id: str) -> None: ...


class Driver(ABC):
    """Makes guests of one kind. Every method may be cancelled, and `destroy` then clears up what was left.

    The methods that are not abstract are optional. Each group of them is headed by its flag in `Capabilities`.
    """

    capabilities: Capabilities

    @abstractmethod
    async def probe(self) -> Probe:
        """Say whether guests can run here. Never raises, and has a deadline."""

    @abstractmethod
    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        """Fetch the image if need be, and name its version. Every create asks, so a cached one is quick."""

    @abstractmethod
    async def start(self, spec: GuestSpec) -> None:
        """Boot the guest, from its own disk if it has one, and return once `connect` can succeed."""

    @abstractmethod
    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        """Make one attempt at a new connection."""

    @abstractmethod
    async def stop(self, spec: GuestSpec) -> None:
        """End the guest, awake or hibernating, and keep its disk. Does nothing to a stopped one."""

    @abstractmethod
    async def destroy(self, guest_id: str) -> None:
        """Leave nothing of the guest, in whatever state it is, even if it never started."""

    @abstractmethod
    async def stored(self, guest_id: str) -> GuestDiskUsage:
        """Measure the disk of a guest in any state. It may take as long as reading all of its folders."""

    @abstractmethod
    async def list(self) -> dict[str, bool]:
        """This worker's guests by id, each with whether it has a live process."""

    @abstractmethod
    async def close(self) -> None:
        """Release what the driver itself holds. Guests keep running."""

    # can_hibernate
    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        """Suspend the guest. After a restart the worker asks again, and is told what is really kept."""
        raise NotImplementedError

    async def wake(self, spec: GuestSpec) -> None:
        """Resume a guest that kept its processes, with its clock right."""
        raise NotImplementedError

    # can_fork
    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        """Give `child` a copy of the disk of `parent`, which is in any state and stays in it."""
        raise NotImplementedError

    # can_save
    layers: LayerStore

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        """Make a layer of all that lies above the guest's first `rests_on`. It is in any state, and stays in it."""
        raise NotImplementedError

    def image_config(self, spec: GuestSpec) -> ImageConfig:
        """The configuration of the guest's image, where that is not a saved one."""
        return ImageConfig()

    # can_mount
    async def mount(self, spec: GuestSpec, source: Path, path: str, read_only: bool) -> None:
        """Mount a folder or a disk image in a running guest, until it stops."""
        raise NotImplementedError

    # can_shrink
    async def shrink(self, spec: GuestSpec) -> bool:
        """Hold a running guest to the smaller `memory_mib` that `spec` now has. False if it uses too much."""
        return False

    # can_set_network
    async def set_network(self, spec: GuestSpec, network: Literal["none", "public"]) -> None:
        """Set what the guest can reach until it stops. Each boot begins with none."""
        raise NotImplementedError

    # keeps_volumes
    async def drop_claim(self, volume_id: str) -> None:
        """Delete a volume that the driver keeps."""
        raise NotImplementedError

    # measures_usage
    async def measure(self, spec: GuestSpec) -> ResourceUsage:
        return ResourceUsage()

    def oom_kills(self, spec: GuestSpec) -> int:
        """How many of the guest's processes were killed for want of memory. Asked on every exec."""
        return 0

    # limits_writes
    disk_limit_bytes: int

    def disk_image(self, guest_id: str) -> MountedImage | None:
        """The file system of a running guest that has its own. After an adoption, `stored` has to open it."""
        return None

    async def refuse_writes(self, guest_id: str, full: FullFolders | None) -> None:
        """Make the guest's writes to these folders fail with ENOSPC, and no others."""
        raise NotImplementedError

    def report_overrun(self, guest_id: str) -> None:
        """End the processes whose writes cannot be refused, since the full folders have kept growing."""
        raise NotImplementedError

    # caches_images
    async def cached_images(self) -> Sequence[CachedImage]:
        return ()

    async def evict_image(self, version: str) -> None:
        """Delete an image that no guest uses. It must be out of reach before the first wait."""
        raise NotImplementedError

    # pauses_when_full
    async def resume_if_space(self, spec: GuestSpec) -> None:
        """Resume the guest, if a full disk paused it, and let it flush its cache. Or raise DiskShortageError."""
        raise NotImplementedError

    # externally_scheduled
    def is_up(self) -> bool:
        return True

    def waiting_for_capacity(self) -> set[str]:
        """The guests that are starting, and for which the outside service has no capacity now."""
        return set()
