"""The routes that need no token: /health, /metrics and /openapi.json."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.models import Health
from traforetto.common.api.openapi import encoded_document
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.gate import Call
from traforetto.common.http.responses import json_response
from traforetto.common.supervisor import failing_loops
from traforetto.common.telemetry.instruments import Telemetry

Status = Literal["ok", "degraded", "down"]


@dataclass(eq=False, repr=False)
class PublicRoutes:
    _auth: Authenticator
    _telemetry: Telemetry
    _components: Callable[[], dict[str, Status]]  # each part's status. Only a critical one reports "down".
    _detail: Callable[[], str | None] = lambda: None

    async def get_health(self, request: Request, call: Call) -> Response:
        failing: dict[str, Status] = {f"loop.{name}": "degraded" for name in failing_loops()}
        components = self._components() | {"loops": "degraded" if failing else "ok"} | failing
        worst = max(components.values(), key=("ok", "degraded", "down").index)
        health = Health(status=worst, auth_mode=self._auth.mode, components=components, detail=self._detail())
        return json_response(health, 503 if worst == "down" else 200)

    async def get_metrics(self, request: Request, call: Call) -> Response:
        return Response(self._telemetry.prometheus_page(), media_type="text/plain; version=0.0.4")

    async def get_openapi(self, request: Request, call: Call) -> Response:
        return json_response(encoded_document())
