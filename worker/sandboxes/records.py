"""What the worker stores. A change to these shapes needs a default, or a migration in the store."""

from datetime import datetime

from pydantic import BaseModel

from traforetto.common.models import Kept, SandboxState, Session, StartType
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.egress.rules import NetworkPolicy
from traforetto.worker.guest_io.commands.keeper import Place


class PreviewRecord(BaseModel):
    preview_id: str
    secret: str
    port: int
    expires_at: datetime | None  # None lasts as long as the sandbox


class SandboxRecord(BaseModel):
    sandbox_id: str
    client_id: str
    guest: GuestSpec
    state: SandboxState
    start_type: StartType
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
    main: Place | None = None  # where the guest keeps `command`
    exit_code: int | None = None
    kept: list[Kept] | None = None
    error: str | None = None
    idempotency: str | None = None
    body_digest: str = ""
    sessions: list[Session] = []
    previews: list[PreviewRecord] = []
