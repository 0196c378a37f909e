"""The routes that need no token: /health, /metrics and /openapi.json."""

from collections.abc import Callable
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


class PublicRoutes:
    def __init__(
        self,
        auth: Authenticator,
        telemetry: Telemetry,
        components: Callable[[], dict[str, Status]],
        detail: Callable[[], str | None] = lambda: None,
    ) -> None:
        """`components` gives the status of each part of the service. Only a critical one reports "down"."""
        self._auth = auth
        self._telemetry = telemetry
        self._components = components
        self._detail = detail

    async def get_health(self, request: Request, call: Call) -> Response:
        components = self._components() | _loop_components()
        worst = max(components.values(), key=("ok", "degraded", "down").index)
        health = Health(status=worst, auth_mode=self._auth.mode, components=components, detail=self._detail())
        return json_response(health, 503 if worst == "down" else 200)

    async def get_metrics(self, request: Request, call: Call) -> Response:
        return self._telemetry.metrics_page()

    async def get_openapi(self, request: Request, call: Call) -> Response:
        return json_response(encoded_document())


def _loop_components() -> dict[str, Status]:
    failing: dict[str, Status] = {f"loop.{name}": "degraded" for name in failing_loops()}
    return {"loops": "degraded" if failing else "ok", **failing}
