"""What the worker stores of a sandbox. A change to these shapes needs a default, or a migration in the store."""

from datetime import datetime, timedelta

from pydantic import BaseModel

from traforetto.common.api import models
from traforetto.common.protocol.pools import PoolKey
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.egress.rules import NetworkPolicy
from traforetto.worker.exec.commands.supervisor import CommandHandle
from traforetto.worker.exec.interpreters import PersistentInterpreter


class PreviewRecord(BaseModel):
    preview_id: str
    secret: str
    port: int
    expires_at: datetime | None  # None lasts as long as the sandbox


class PeerRecord(BaseModel):
    peer_id: str
    created_at: datetime
    public_key: str
    worker_private_key: str
    address: str
    sandbox_address: str


class SandboxRecord(BaseModel):
    sandbox_id: str
    client_id: str
    guest: GuestSpec
    state: models.SandboxState
    start_type: models.StartType
    created_at: datetime
    expires_at: datetime
    started_at: datetime
    network: NetworkPolicy
    name: str | None = None
    tags: dict[str, str] = {}
    env: dict[str, str] = {}
    idle_timeout_seconds: float | None = None
    command: str | list[str] | None = None
    workdir: str | None = None
    main: CommandHandle | None = None  # where the guest keeps `command`
    exit_code: int | None = None
    kept: list[models.KeptPart] | None = None
    error: str | None = None
    prepare: models.PrepareStatus | None = None
    idempotency: str | None = None
    body_digest: str = ""
    sessions: list[models.Session] = []
    previews: list[PreviewRecord] = []
    peers: list[PeerRecord] = []
    shells: dict[str, PersistentInterpreter] = {}
    contexts: dict[str, PersistentInterpreter] = {}
    image_asked: str | None = None  # a saved image as it was named. Its guest has it with its digest.
    volumes: dict[str, models.Mount] = {}
    user: str | None = None  # for requests that name none
    default_workdir: str | None = None  # for commands that name none, where the guest's own will not do
    ttl_seconds: int = models.DEFAULT_TTL_SECONDS  # of its last lease, and so of the one that a wake gives
    on_expiry: models.OnExpiry = "delete"
    keep_seconds: int = models.DEFAULT_KEEP_SECONDS

    @property
    def kept_until(self) -> datetime | None:
        """When it is deleted, if that is later than the end of its lease."""
        if self.on_expiry == "delete":
            return None
        return self.expires_at + timedelta(seconds=self.keep_seconds)

    @property
    def volume_names(self) -> list[str]:
        return sorted({mount.name for mount in self.volumes.values()})

    @property
    def demand_key(self) -> PoolKey:
        """The key that its demand counts for. For a saved image that is the name, to follow each new version."""
        return self.guest.key._replace(image=self.image_asked) if self.image_asked else self.guest.key
