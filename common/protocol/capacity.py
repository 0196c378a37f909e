"""Amounts of cores, memory and guests, as the controller and its workers both count them."""

from typing import Annotated, NamedTuple

from pydantic import Field

Count = Annotated[int, Field(ge=0, le=10**9)]
Positive = Annotated[int, Field(ge=1, le=10**9)]


class Usage(NamedTuple):
    """An amount of cores, memory and live guests: the three things that a worker has a hard cap on."""

    cpu: Count = 0
    memory_mib: Count = 0
    live: Count = 0

    def plus(self, other: "Usage") -> "Usage":
        return Usage(self.cpu + other.cpu, self.memory_mib + other.memory_mib, self.live + other.live)

    def minus(self, other: "Usage") -> "Usage":
        return Usage(self.cpu - other.cpu, self.memory_mib - other.memory_mib, self.live - other.live)

    def within(self, limit: "Usage") -> bool:
        return self.cpu <= limit.cpu and self.memory_mib <= limit.memory_mib and self.live <= limit.live


def usage_of(cpu: int, total: Usage) -> Usage:
    """The usage that warm pools are planned with, for a guest of `cpu` cores on a worker that offers `total`."""
    return Usage(cpu, cpu * (total.memory_mib // max(total.cpu, 1)), 1)


class Sizing(NamedTuple):
    """How one worker gives memory to one driver's guests. `asked` is a create's `memory_mib`."""

    mib_per_cpu: int
    overcommit: float = 1

    def memory_mib(self, cpu: int, asked: int | None) -> int:
        return asked or cpu * self.mib_per_cpu

    def usage(self, cpu: int, asked: int | None) -> Usage:
        return Usage(cpu, int(self.memory_mib(cpu, asked) / self.overcommit), 1)

    def quota_cores(self, cpu: int, asked: int | None) -> int:
        """The cores that a quota charges. Memory counts as the cores that it would come with, so it is bounded too."""
        return max(cpu, -(-(asked or 0) // max(self.mib_per_cpu, 1)))


def limit_met(wanted: Usage, free: Usage, total: Usage) -> str | None:
    """Say which of a worker's caps `wanted` would exceed and which setting raises it, or None if it fits."""
    if wanted.live > free.live:
        return f"it has its {total.live:,} live sandboxes; max_live_sandboxes lifts that"
    if wanted.cpu > free.cpu:
        return f"{max(free.cpu, 0):,} of its {total.cpu:,} cores are free; cpu_cores lifts that"
    if wanted.memory_mib > free.memory_mib:
        return (
            f"{max(free.memory_mib, 0):,} of its {total.memory_mib:,} MiB of memory are free; "
            "memory_mib lifts that, or for containers memory_overcommit"
        )
    return None
