"""Warm pools: what a worker reports about each, and the targets that the controller sends back."""

import hashlib
from typing import Annotated, NamedTuple

from pydantic import BaseModel, Field

from traforetto.common.protocol.capacity import Count, Positive

HISTORY_HALF_LIVES = (15, 300, 1800, 14400)  # in seconds
Weight = Annotated[float, Field(ge=0, le=1e12)]
DecayedCounts = tuple[Weight, Weight, Weight, Weight]  # one for each of HISTORY_HALF_LIVES


class PoolKey(NamedTuple):
    virtualization: str
    image: str
    cpu: Positive


class Warmup(NamedTuple):
    script: str
    timeout_seconds: float

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.script.encode()).hexdigest()[:16]


class Target(BaseModel):
    """How many warm guests of one key a worker should keep."""

    virtualization: str
    image: str
    cpu: int
    target_count: int
    warmup_script: str
    warmup_timeout_seconds: float
    urgent_count: int = Field(description="Up to this many may replace other keys' surplus guests.")
    worth: float = Field(0, description="The key with the least gives way first.")
    keep_seconds: float = Field(0, description="How long a surplus may stay while nothing needs its place.")

    @property
    def key(self) -> PoolKey:
        return PoolKey(self.virtualization, self.image, self.cpu)

    @property
    def warmup(self) -> Warmup:
        return Warmup(self.warmup_script, self.warmup_timeout_seconds)


class PoolReport(BaseModel):
    key: PoolKey
    target_count: Count = 0
    ready: Count = 0
    booting: Count = 0
    demand_by_client: dict[str, Weight] = Field({}, description="Recent creates, weighted by age.")
    history: dict[str, DecayedCounts] = Field({}, description="Each client's creates.")
    boot_seconds: Weight | None = Field(None, description="A moving average, with the warmup script.")
    failing: bool = False
    failed_warmup: str | None = Field(None, description="The digest of the script that was in use.")
    last_error: str | None = None
