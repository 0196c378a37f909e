"""A part of the driver seam, which lets a warm guest serve a create that asks for less memory."""

from typing import Protocol, runtime_checkable

from traforetto.worker.drivers.base import GuestSpec


@runtime_checkable
class Shrinking(Protocol):
    @property
    def can_shrink(self) -> bool: ...

    async def shrink(self, spec: GuestSpec) -> bool:
        """Hold a running guest to the smaller `memory_mib` that `spec` now has. False if it uses too much already."""
