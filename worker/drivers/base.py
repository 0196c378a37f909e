"""The seam between the worker and whatever makes its guests."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from asyncssh import SSHClientConnection
from pydantic import BaseModel, ConfigDict

from traforetto.common.fleet import PoolKey
from traforetto.common.models import Virtualization


class DriverError(Exception):
    """A step failed. The message is for people, and carries the tool's own words."""


class ImageError(DriverError):
    """The image does not exist or cannot be used, so trying again will not help."""


class Unsatisfiable(DriverError):
    """No guest of this image can have the size that was asked for."""


class DiskShortage(DriverError):
    """The worker cannot spare the disk for this."""


ClaimDisk = Callable[[int], Awaitable[None]]
"""Says how many bytes a pull takes by now. Raises DiskShortage, or makes room for them."""
PullPermit = Callable[[], AbstractAsyncContextManager[ClaimDisk]]
"""Waits for a turn to fetch an image. One that is already here needs none."""


@asynccontextmanager
async def unlimited_pull() -> AsyncIterator[ClaimDisk]:
    async def claim(size: int) -> None:
        pass

    yield claim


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

    @property
    def key(self) -> PoolKey:
        return PoolKey(self.virtualization, self.image, self.cpu)


@dataclass(frozen=True)
class Probe:
    usable: bool
    detail: str  # how it runs here, or why it cannot
    fix: str | None = None
    warnings: tuple[str, ...] = ()  # limits that this host cannot enforce, and the like
    default_image: str | None = None


@dataclass(frozen=True)
class Traits:
    own_kernel: bool
    enforces_network: bool  # the guest has no route out except through the worker
    isolated: bool = True
    builtin_server: bool = False  # its SSH server runs /bin/sh and has no session limit


@dataclass(frozen=True)
class Stored:
    """What a guest takes of the state folder, without its image."""

    total_bytes: int
    unnamed_bytes: int = 0  # the part in deleted files that its processes keep open


class Driver(Protocol):
    """Every method may be cancelled, and `destroy` then clears up whatever was left."""

    traits: Traits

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

    async def stored(self, guest_id: str) -> Stored:
        """In any state. It may take as long as reading all of the guest's folders."""

    async def list(self) -> dict[str, bool]:
        """This worker's guests by id, each with whether it has a live process."""

    async def close(self) -> None:
        """Let go of what the driver itself holds. Guests keep running."""


@dataclass(frozen=True)
class Hibernation:
    keeps_processes: bool
    holds_memory: bool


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


@dataclass(frozen=True)
class Consumption:
    cpu_seconds: float | None = None
    memory_bytes: int | None = None
    disk_bytes: int | None = None  # for a guest that measures itself


@runtime_checkable
class Measuring(Protocol):
    """For guests that share the host's kernel, and so cannot measure themselves."""

    async def measure(self, spec: GuestSpec) -> Consumption: ...

    def oom_kills(self, spec: GuestSpec) -> int:
        """How many of its processes were killed for want of memory. Asked on every exec."""


@runtime_checkable
class LimitingWrites(Protocol):
    """For guests that write straight to the host's file system, and so have no size of their own."""

    disk_limit_bytes: int

    def block_writes(self, guest_id: str, blocked: bool) -> bool:
        """Holds for the commands that start from now on. Tells whether they were blocked before."""

    async def end_commands(self, guest_id: str, *, only_holding_unnamed: bool) -> None: ...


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
