"""What the controller and its workers say to each other.

Either may be the newer one. So unknown fields are passed over, a driver's name is any text, and a new field has a
default that is right for a peer without it. A named tuple travels as a list, and so can never get another field.
"""

import hashlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, RootModel

from traforetto.common.api.models import ListQuery
from traforetto.common.protocol.inventories import StorageInventory, Stores
from traforetto.common.protocol.roster import RosterReply, RosterReport

HEARTBEAT_PATH = "/fleet/heartbeat"
PLACE_PATH = "/fleet/place"
LIST_PATH = "/fleet/sandboxes"
CLEANUP_PATH = "/fleet/cleanup"
CONTROLLER_PROOF_HEADER = "x-traforetto-controller"
HISTORY_HALF_LIVES = (15, 300, 1800, 14400)  # in seconds. Peers rely on them, so others need a new field.
DEMAND_HALF_LIFE = 1200  # likewise

Count = Annotated[int, Field(ge=0, le=10**9)]
Positive = Annotated[int, Field(ge=1, le=10**9)]
Weight = Annotated[float, Field(ge=0, le=1e12)]
DecayedCounts = tuple[Weight, Weight, Weight, Weight]  # one for each of HISTORY_HALF_LIVES


class PoolKey(NamedTuple):
    virtualization: str
    image: str
    cpu: Positive


class Usage(NamedTuple):
    """An amount of the three things that a worker has a hard cap on."""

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
    """What a guest of `cpu` cores takes of a worker that offers `total`, as the warm pools are planned."""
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
        """Memory counts as the cores that it would come with, or a quota would put no bound on it."""
        return max(cpu, -(-(asked or 0) // max(self.mib_per_cpu, 1)))


def limit_met(wanted: Usage, free: Usage, total: Usage) -> str | None:
    """Which of a worker's caps leaves no room, and what lifts it."""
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


class Warmup(NamedTuple):
    script: str
    timeout_seconds: float

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.script.encode()).hexdigest()[:16]


class Target(BaseModel):
    virtualization: str
    image: str
    cpu: int
    target_count: int
    warmup_script: str
    warmup_timeout_seconds: float
    urgent_count: int | None = Field(
        None, description="Up to this many may replace other keys' surplus guests. None is all of them."
    )
    worth: float = Field(0, description="The key with the least gives way first.")
    keep_seconds: float = Field(0, description="How long a surplus may stay while nothing needs its room.")

    @property
    def key(self) -> PoolKey:
        return PoolKey(self.virtualization, self.image, self.cpu)

    @property
    def warmup(self) -> Warmup:
        return Warmup(self.warmup_script, self.warmup_timeout_seconds)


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


class PoolReport(BaseModel):
    key: PoolKey
    target_count: Count = 0
    ready: Count = 0
    booting: Count = 0
    demand: Weight = 0
    demand_by_client: dict[str, Weight] = Field({}, description="Its parts.")
    history: dict[str, DecayedCounts] = Field({}, description="Each client's creates.")
    boot_seconds: Weight | None = Field(None, description="A moving average, with the warmup script.")
    failing: bool = False
    failed_warmup: str | None = Field(None, description="The digest of the script that was in use.")
    last_error: str | None = None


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


class PlacementRequest(BaseModel):
    """What placement needs to know of a create."""

    client_id: str
    virtualization: str
    image: str | None
    cpu: Positive
    memory_mib: Positive | None = None
    needs_network_policy: bool = False
    idempotency: str | None = None
    body_digest: str = ""
    refused_by: list[str] = []
    only_worker: str | None = Field(None, description="A fork has to stay beside its parent's disk.")
    hops: int = 0
    image_asked: str | None = Field(
        None, description="A saved image as it was named. `image` has its digest."
    )
    image_pushed: bool = False
    volumes: list[str] = []


class Ticket(BaseModel):
    """The controller's word that a create belongs on this worker."""

    sandbox_id: str
    demand: PlacementRequest
    key: PoolKey
    warmup_digest: str
    warmup_timeout_seconds: float
    volume_names: dict[str, str] = Field({}, description="The worker's names for volumes that go by another.")
    epoch: str
    boot_id: str
    deadline: float = Field(description="On the worker's own clock, so that skew cannot matter.")


class Placement(BaseModel):
    worker_id: str
    url: str
    sealed_ticket: str


class ListFilter(ListQuery):
    model_config = ConfigDict(extra="ignore")


class ListRequest(BaseModel):
    client_id: str | None = Field(description="None lists everyone's.")
    query: ListFilter
    most_bytes: int | None = Field(None, description="Given by a controller that reads `cut_short`.")


class ListedSandbox(BaseModel):
    """The controller passes it on as it is."""

    model_config = ConfigDict(extra="allow")

    sandbox_id: str


class ListReply(BaseModel):
    sandboxes: list[ListedSandbox]
    cut_short: bool = Field(False, description="More follow, which did not fit.")


def list_position(sandbox_id: str) -> str:
    """Lists are ordered by the id's ULID, which is the order of creation."""
    return sandbox_id[-26:]
