"""What the controller and its workers say to each other.

Either may be the newer one. So unknown fields are passed over, a driver's name is any text, and a new field has a
default that is right for a peer without it. A named tuple travels as a list, and so can never get another field.
"""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import BaseModel, Field, RootModel

from traforetto.common.protocol.capacity import Count, Sizing, Usage, usage_of
from traforetto.common.protocol.inventories import StorageInventory, Stores
from traforetto.common.protocol.pools import HISTORY_HALF_LIVES, PoolReport, Target, Warmup, Weight
from traforetto.common.protocol.roster import RosterReply, RosterReport

HEARTBEAT_PATH = "/fleet/heartbeat"
DEMAND_HALF_LIFE = 1200  # likewise


class Offer(BaseModel):
    """One driver that works on a worker."""

    default_image: str | None
    enforces_network: bool
    allowed_images: list[str] = Field(description="Shell-style patterns.")
    mounts_volumes: bool = False
    fetches_nix: bool = False
    cached_images: list[str] = []
    mib_per_cpu: Count | None = Field(None, description="None for a worker that takes no `memory_mib`.")
    memory_overcommit: float = Field(1, ge=1, le=1e6)

    def sizing(self, total: Usage) -> Sizing:
        return Sizing(self.mib_per_cpu or usage_of(1, total).memory_mib, self.memory_overcommit)


class SandboxReport(BaseModel):
    sandbox_id: str
    client_id: str
    cpu: Count = Field(description="As a quota counts it.")
    idempotency: str | None = None
    volumes: list[str] = []


class DiskReport(BaseModel):
    total_mib: int
    used_mib: int
    full: bool = False
    full_for: list[str] = Field([], description="The clients that have used up their share.")


class Event(BaseModel):
    event_id: str
    type: str
    timestamp: str
    data: dict[str, object]

    @property
    def client_id(self) -> str:
        return str(self.data.get("client_id", ""))


class Heartbeat(BaseModel):
    """The whole truth about one worker. The first one is its registration."""

    hostname: str = Field(min_length=1, max_length=253)
    url: str = Field(pattern=r"^https?://[!-~]+$")
    instance_id: str = Field(description="The same for as long as the state folder lives.")
    boot_id: str
    first_epoch: str | None = Field(
        None, description="Of the first controller that it met; empty before that."
    )
    sequence: int
    clock: float = Field(allow_inf_nan=False, description="The worker's monotonic clock.")
    ticket_salt: str
    auth_mode: Literal["production", "development"]
    draining: bool = False
    stopping: bool = False
    total: Usage
    leased: Usage
    allocated: Usage = Field(description="Leased, warm and booting guests together.")
    max_warm: Count | None = None
    disk: DiskReport | None = None
    offers: dict[str, Offer]
    pools: list[PoolReport] = []
    history_seconds: Weight = Field(0, description="Since the first create that the histories count.")
    demand_clock: float | None = Field(
        None, allow_inf_nan=False, description="The `clock` at which those two were counted. None is now."
    )
    sandboxes: list[SandboxReport] = []
    settled: list[str] = Field([], description="Placements that were refused, and sandboxes that ended.")
    events: list[Event] = []
    stores: Stores | None = Field(None, description="None for a worker that keeps no images or volumes.")
    holdings: dict[str, StorageInventory] = Field(
        {}, description="Of the clients for whom they have changed."
    )
    all_holdings: bool = Field(False, description="Those are every client's.")
    roster: RosterReport | None = None


class HeartbeatDelta(BaseModel):
    """The head of a report that has, besides, only those of a heartbeat's fields that have changed.

    Its reply likewise has only the fields that differ from the last reply's, and no body if none does.
    """

    hostname: str
    boot_id: str
    follows: int = Field(description="The last report's `sequence`, whose reply the worker has.")
    sequence: int
    clock: float = Field(allow_inf_nan=False)
    disk: DiskReport | None = Field(None, description="Named here since its use moves on a quiet worker too.")

    def comes_after(self, report: Heartbeat) -> bool:
        return self.boot_id == report.boot_id and self.sequence > self.follows == report.sequence


class Fields(RootModel[dict[str, Any]]):
    """Some or all of a message."""


def changed_fields(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in after.items() if name not in before or before[name] != value}


def decay_over(seconds: float) -> tuple[float, list[float]]:
    """The part that is left of a demand, and of each of a history's counts."""
    return 0.5 ** (seconds / DEMAND_HALF_LIFE), [0.5 ** (seconds / life) for life in HISTORY_HALF_LIVES]


class HeartbeatReply(BaseModel):
    epoch: str = Field(description="Changes when the controller restarts.")
    heartbeat_seconds: float
    draining: bool
    targets: list[Target]
    warmups: dict[str, Warmup] = Field(description="Every script that a ticket may name, by digest.")
    console_origins: list[str] = []
    delivered_events: list[str] | None = Field(None, description="Those that the worker may now forget.")
    wants_all_holdings: bool = False
    wants_all_history: bool = Field(False, description="Also of the keys that have no demand left.")
    superseded_images: list[str] = Field([], description="Digests that their names no longer stand for.")
    deleted_images: list[str] = Field([], description="Digests that were deleted while the worker was away.")
    roster: RosterReply | None = None
    takes_sequel: bool = Field(False, description="A sequel may follow the report that this answers.")
