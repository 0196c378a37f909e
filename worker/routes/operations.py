"""Routes for operators and for the controller."""

import shutil

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from traforetto.common import fleet, limits
from traforetto.common.auth import Authenticator
from traforetto.common.health import Status, health_response
from traforetto.common.requests import parse_body, read_bytes
from traforetto.common.responses import json_response
from traforetto.worker.admission import Admission
from traforetto.worker.context import WorkerContext
from traforetto.worker.heartbeat import Heartbeats
from traforetto.worker.pool import Pool
from traforetto.worker.sandboxes import Sandboxes

_LEAST_FREE_BYTES = 1 * limits.MIB
_LOW_FREE_BYTES = 1024 * limits.MIB


class OperationRoutes:
    def __init__(
        self,
        context: WorkerContext,
        auth: Authenticator,
        admission: Admission,
        sandboxes: Sandboxes,
        pool: Pool,
        heartbeats: Heartbeats,
    ) -> None:
        self._context = context
        self._auth = auth
        self._admission = admission
        self._sandboxes = sandboxes
        self._pool = pool
        self._heartbeats = heartbeats

    def table(self) -> list[BaseRoute]:
        return [
            Route("/health", self.health, methods=["GET"]),
            Route("/metrics", self._context.telemetry.metrics_route, methods=["GET"]),
            Route(fleet.LIST_PATH, self.list_sandboxes, methods=["POST"]),
            Route(fleet.CLEANUP_PATH, self.cleanup, methods=["POST"]),
        ]

    async def health(self, request: Request) -> Response:
        try:
            free_bytes = shutil.disk_usage(self._context.settings.state_dir).free
        except OSError:
            free_bytes = 0
        state: Status = (
            "down" if free_bytes < _LEAST_FREE_BYTES else "degraded" if free_bytes < _LOW_FREE_BYTES else "ok"
        )
        failing = any(pool.failing for pool in self._pool.reports(with_demand=False))
        components: dict[str, Status] = {
            "api": "ok",
            "state": state,
            "controller": "ok" if self._heartbeats.connected else "degraded",
            "warm_pool": "degraded" if failing else "ok",
        }
        return health_response(self._auth, components)

    async def list_sandboxes(self, request: Request) -> Response:
        wanted = parse_body(await self._from_controller(request), fleet.ListRequest)
        return json_response(fleet.ListReply(sandboxes=self._sandboxes.page(wanted)))

    async def cleanup(self, request: Request) -> Response:
        await self._from_controller(request)
        return json_response(await self._sandboxes.cleanup())

    async def _from_controller(self, request: Request) -> bytes:
        body = await read_bytes(request)
        proof = request.headers.get(fleet.CONTROLLER_PROOF_HEADER, "")
        self._admission.check_controller_proof(proof, request.scope["path"].encode() + body)
        return body
