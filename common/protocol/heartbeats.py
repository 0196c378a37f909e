"""The heartbeat: a worker's periodic report of its state, and the controller's reply.

A controller and a worker work together only if they have the same PROTOCOL_VERSION.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field, SerializerFunctionWrapHandler, model_serializer

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.capacity import Count, Sizing, Usage
from traforetto.common.protocol.inventories import StorageInventory, Stores
from traforetto.common.protocol.pools import PoolReport, Target, Warmup, Weight
from traforetto.common.protocol.roster import RosterReply, RosterReport

HEARTBEAT_PATH = "/fleet/heartbeat"
# Raise it with any incompatible change to a message in this package.
PROTOCOL_VERSION = 1


class Versioned(BaseModel):
    """The part of a heartbeat or a reply that every release can read. The first releases send no version."""

    protocol: int = 0
    hostname: str = Field("", max_length=253)


def version_mismatch(peer: str) -> ApiError:
    """The error about a service of another version. It is a 503, since a worker exits on a 4xx at its start."""
    message = (
        f"{peer} is of another release, and does not speak protocol version {PROTOCOL_VERSION}; "
        "upgrade the controller and all workers to the same release"
    )
    return ApiError("version_mismatch", message, retry_after=1)


class Offer(BaseModel):
    """A driver that works on a worker, and what it can run there."""

    default_image: str | None
    enforces_network: bool
    allowed_images: list[str] = Field(description="Shell-style patterns.")
    mounts_volumes: bool = False
    fetches_nix: bool = False
    cached_images: list[str] = []
    mib_per_cpu: Count = 0
    memory_overcommit: float = Field(1, ge=1, le=1e6)

    @property
    def sizing(self) -> Sizing:
        return Sizing(self.mib_per_cpu, self.memory_overcommit)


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
    """A worker's whole state. Its first heartbeat registers it."""

    protocol: int
    hostname: str = Field(min_length=1, max_length=253)
    url: str = Field(pattern=r"^https?://[!-~]+$")
    instance_id: str = Field(description="The same for as long as the state directory lives.")
    boot_id: str
    first_epoch: str = Field("", description="Of the first controller that it met; empty before that.")
    sequence: int
    clock: float = Field(allow_inf_nan=False, description="The worker's monotonic clock.")
    ticket_salt: str
    auth_mode: Literal["production", "development"]
    draining: bool = False
    shutting_down: bool = False
    total: Usage
    leased: Usage
    allocated: Usage = Field(description="Leased, warm and booting guests together.")
    max_warm: Count | None = None
    disk: DiskReport
    offers: dict[str, Offer]
    pools: list[PoolReport] = []
    history_seconds: Weight = Field(0, description="Since the first create that the histories count.")
    sandboxes: list[SandboxReport] = []
    settled: list[str] = Field([], description="Placements that were refused, and sandboxes that ended.")
    events: list[Event] = []
    stores: Stores
    inventories: dict[str, StorageInventory] = Field(
        {}, description="Of the clients for whom they have changed."
    )
    all_inventories: bool = Field(False, description="Those are every client's.")
    roster: RosterReport

    @model_serializer(mode="wrap")
    def _mark_unavailable_to_unversioned_controllers(self, serialize: SerializerFunctionWrapHandler) -> Any:
        """A controller that checks no version accepts any report, but places nothing on a `stopping` worker.

        It also keeps that worker known, and so does not tell clients that its sandboxes are gone.
        """
        return serialize(self) | {"stopping": True}


class HeartbeatReply(BaseModel):
    protocol: int
    epoch: str = Field(description="Changes when the controller restarts.")
    heartbeat_seconds: float
    draining: bool
    targets: list[Target]
    warmups: dict[str, Warmup] = Field(description="Every script that a ticket may name, by digest.")
    console_origins: list[str] = []
    delivered_events: list[str] = Field([], description="Those that the worker may now forget.")
    wants_all_inventories: bool = False
    wants_all_history: bool = Field(False, description="Also of the keys that have no demand left.")
    superseded_images: list[str] = Field([], description="Digests that their names no longer stand for.")
    deleted_images: list[str] = Field([], description="Digests that were deleted while the worker was away.")
    roster: RosterReply
