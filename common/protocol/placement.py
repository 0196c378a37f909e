"""Placing a create: the request for a worker, the ticket that admits it there, and the redirect that carries it."""

import time

from pydantic import BaseModel, Field
from starlette.responses import Response

from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.protocol.capacity import Positive
from traforetto.common.protocol.pools import PoolKey
from traforetto.common.telemetry.instruments import current_traceparent

TICKET_CONTEXT = b"ticket"
PLACE_PATH = "/fleet/place"


class PlacementRequest(BaseModel):
    """The parts of a create that decide which worker it goes to."""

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
    """The controller's permission for one create on one worker. It travels sealed, in the redirect."""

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


def redirect_to(placement: Placement, auth: Authenticator, authorization: str | None) -> Response:
    query = f"placement={placement.sealed_ticket}"
    if traceparent := current_traceparent():
        query += f"&traceparent={traceparent}"
    if auth.production and authorization:
        header, path = authorization.encode("latin-1"), b"/sandboxes"
        sealed = auth.handoff.append(header, placement.worker_id, "POST", path, query.encode(), time.time())
        query = sealed.decode()
    return Response(status_code=307, headers={"location": f"{placement.url}/sandboxes?{query}"})
