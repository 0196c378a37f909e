"""What a new guest starts from: an image, or for a fork a copy of another guest's disk."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from traforetto.common.protocol.pools import PoolKey, Warmup
from traforetto.worker.drivers.base import GuestSpec, SavedOrigin, VolumeClaim


@dataclass(frozen=True)
class ResolvedImage:
    """What an image's name stands for on this worker."""

    version: str
    saved: SavedOrigin | None = None


@dataclass(frozen=True)
class FreshImage:
    """A start from an image. Only this runs the operator's warmup script, or can use a warm guest."""

    key: PoolKey
    warmup: Warmup
    memory_mib: int | None = None  # where it is not that of the key's warm guests
    claims: tuple[VolumeClaim, ...] = ()
    by_shrinking: bool = False  # a guest of the usual size can be given that `memory_mib`
    size_bytes = 0  # of the guest's own disk, at first

    @property
    def is_usual(self) -> bool:
        """Whether one of the key's warm guests will do."""
        return (self.memory_mib is None or self.by_shrinking) and not self.claims


@dataclass(frozen=True)
class UsedDisk:
    """A copy of another guest's disk, which is its client's own and boots as it is."""

    parent: GuestSpec
    size_bytes: int
    copy_to: Callable[[GuestSpec], Coroutine[Any, Any, None]]
    claims: tuple[VolumeClaim, ...] = ()


Source = FreshImage | UsedDisk
