"""The redirect that carries a placement to its worker."""

import time

from starlette.responses import Response

from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.protocol.heartbeats import Placement
from traforetto.common.telemetry.instruments import current_traceparent

TICKET_CONTEXT = b"ticket"


def redirect_to(placement: Placement, auth: Authenticator, authorization: str | None) -> Response:
    query = f"placement={placement.sealed_ticket}"
    if traceparent := current_traceparent():
        query += f"&traceparent={traceparent}"
    if auth.production and authorization:
        query = auth.handoff.append(
            authorization.encode("latin-1"),
            placement.worker_id,
            "POST",
            b"/sandboxes",
            query.encode(),
            time.time(),
        ).decode()
    return Response(status_code=307, headers={"location": f"{placement.url}/sandboxes?{query}"})
