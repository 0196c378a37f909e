"""The answer of GET /health."""

from typing import Literal

from starlette.responses import Response

from traforetto.common.auth import Authenticator
from traforetto.common.models import Health
from traforetto.common.responses import json_response

Status = Literal["ok", "degraded", "down"]


def health_response(auth: Authenticator, components: dict[str, Status]) -> Response:
    """Only a critical component reports "down"."""
    worst = max(components.values(), key=("ok", "degraded", "down").index)
    health = Health(status=worst, auth_mode=auth.mode, components=components)
    return json_response(health, 503 if worst == "down" else 200)
