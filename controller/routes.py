"""The routes that name no sandbox."""

import time

import structlog
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from traforetto.common import fleet as wire
from traforetto.common import limits
from traforetto.common.auth import Authenticator
from traforetto.common.errors import ApiError
from traforetto.common.health import health_response
from traforetto.common.ids import worker_id_for
from traforetto.common.models import CreateRequest, ListQuery, WarmPool, Worker, WorkerList
from traforetto.common.placing import TICKET_CONTEXT, redirect_to
from traforetto.common.requests import (
    digest,
    idempotency_of,
    parse_body,
    read_body,
    read_bytes,
    read_query,
    refuse_query,
)
from traforetto.common.responses import json_response
from traforetto.common.telemetry import Telemetry
from traforetto.controller.config import LiveConfig
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.metrics import ControllerMetrics
from traforetto.controller.registry import WorkerEntry
from traforetto.controller.webhooks import Webhooks

log = structlog.get_logger()
_HEARTBEAT_BYTES = 16 * limits.MIB


class ControllerRoutes:
    def __init__(
        self,
        config: LiveConfig,
        auth: Authenticator,
        fleet: Fleet,
        fan_out: FanOut,
        webhooks: Webhooks,
        telemetry: Telemetry,
        metrics: ControllerMetrics,
    ) -> None:
        self._config = config
        self._auth = auth
        self._fleet = fleet
        self._fan_out = fan_out
        self._webhooks = webhooks
        self._telemetry = telemetry
        self._metrics = metrics

    def table(self) -> list[BaseRoute]:
        return [
            Route("/sandboxes", self.create, methods=["POST"]),
            Route("/sandboxes", self.list_sandboxes, methods=["GET"]),
            Route("/workers", self.list_workers, methods=["GET"]),
            Route("/workers/{worker_id}/drain", self.drain, methods=["POST", "DELETE"]),
            Route("/cleanup", self.cleanup, methods=["POST"]),
            Route("/health", self.health, methods=["GET"]),
            Route("/metrics", self._telemetry.metrics_route, methods=["GET"]),
            Route(wire.HEARTBEAT_PATH, self.heartbeat, methods=["POST"]),
            Route(wire.PLACE_PATH, self.place_for_worker, methods=["POST"]),
        ]

    async def create(self, request: Request) -> Response:
        caller = self._auth.fleet_caller(request)
        refuse_query(request)
        body = await read_bytes(request)
        wanted = parse_body(body, CreateRequest)
        settings = self._config.settings
        virtualization = wanted.virtualization or settings.default_virtualization
        default_image = settings.default_image if virtualization == settings.default_virtualization else None
        demand = wire.Demand(
            client_id=caller.client_id,
            virtualization=virtualization,
            image=wanted.image or default_image,
            cpu=wanted.cpu,
            needs_network_policy=wanted.network is not None,
            idempotency=idempotency_of(request, caller.client_id),
            body_digest=digest(body),
        )
        with self._telemetry.span("placement", virtualization=virtualization, cpu=wanted.cpu):
            return redirect_to(self._place(demand), self._auth, request.headers.get("authorization"))

    async def place_for_worker(self, request: Request) -> Response:
        """For a worker that turned out full, or that is about to fork."""
        self._auth.calling_worker(request)
        demand = await read_body(request, wire.Demand)
        with self._telemetry.span("placement", virtualization=demand.virtualization, cpu=demand.cpu):
            return json_response(self._place(demand))

    async def list_sandboxes(self, request: Request) -> Response:
        caller = self._auth.lister(request)
        query = read_query(request, ListQuery)
        registry = self._fleet.registry
        if not registry.workers and time.monotonic() < registry.settled_at:
            raise registry.unavailable("the controller has just started and is waiting for its workers")
        return json_response(await self._fan_out.sandboxes(None if caller.admin else caller.client_id, query))

    async def list_workers(self, request: Request) -> Response:
        self._auth.operator(request)
        refuse_query(request)
        self._fleet.sweep(time.monotonic())
        workers = sorted(self._fleet.registry.workers.values(), key=lambda worker: worker.report.hostname)
        return json_response(WorkerList(workers=[self._describe(worker) for worker in workers]))

    async def drain(self, request: Request) -> Response:
        self._auth.operator(request)
        refuse_query(request)
        name, workers = request.path_params["worker_id"], self._fleet.registry.workers
        worker = workers.get(name) or workers.get(worker_id_for(name))
        if worker is None:
            raise ApiError(
                404, "unknown_worker", "no worker has this id or hostname; GET /workers lists them"
            )
        self._fleet.set_draining(worker, request.method == "POST")
        return json_response(self._describe(worker))

    async def cleanup(self, request: Request) -> Response:
        self._auth.operator(request)
        refuse_query(request)
        return json_response(await self._fan_out.cleanup())

    async def health(self, request: Request) -> Response:
        registry, now = self._fleet.registry, time.monotonic()
        reporting = [registry.available(worker, now) for worker in registry.workers.values()]
        return health_response(
            self._auth,
            {
                "api": "ok",
                "config": "degraded" if self._config.broken else "ok",
                "workers": "ok" if reporting and all(reporting) else "degraded",
            },
        )

    async def heartbeat(self, request: Request) -> Response:
        token_worker_id = self._auth.calling_worker(request)
        report = await read_body(request, wire.Heartbeat, _HEARTBEAT_BYTES)
        if report.auth_mode != self._auth.mode:
            raise ApiError(
                409,
                "auth_mode_mismatch",
                f"the controller is in {self._auth.mode} mode and this worker is in {report.auth_mode} mode; "
                "give both the same JWT secret, or neither",
            )
        if token_worker_id not in (None, worker_id_for(report.hostname)):
            raise ApiError(403, "forbidden", "this token belongs to a worker with another hostname")
        self._config.refresh()
        now = time.monotonic()
        worker = self._fleet.heartbeat(report, now)
        self._webhooks.publish(report.events)
        reply = wire.HeartbeatReply(
            epoch=self._fleet.epoch,
            heartbeat_seconds=self._config.settings.heartbeat_seconds,
            draining=worker.draining,
            targets=self._fleet.targets.of(worker, now),
            warmups=self._config.warmups,
            console_origins=self._config.settings.allowed_origins,
        )
        return json_response(reply)

    def _place(self, demand: wire.Demand) -> wire.Placement:
        self._config.refresh()
        started_at = time.monotonic()
        result = "placed"
        try:
            worker, ticket = self._fleet.place(demand, started_at)
        except ApiError as error:
            result = error.code
            if error.code == "no_capacity":
                self._metrics.no_capacity.add({})
            raise
        finally:
            self._metrics.placement_seconds.record(time.monotonic() - started_at, {"result": result})
        structlog.contextvars.bind_contextvars(worker_id=worker.worker_id, sandbox_id=ticket.sandbox_id)
        sealed = worker.sealer.seal(ticket.model_dump_json(exclude_defaults=True).encode(), TICKET_CONTEXT)
        return wire.Placement(
            worker_id=worker.worker_id, url=worker.report.url, sealed_ticket=sealed.decode()
        )

    def _describe(self, worker: WorkerEntry) -> Worker:
        report = worker.report
        available = self._fleet.registry.available(worker, time.monotonic())
        return Worker(
            worker_id=worker.worker_id,
            hostname=report.hostname,
            url=report.url,
            state="unavailable" if not available else "draining" if worker.draining else "ready",
            virtualizations=list(report.offers),
            cpu_total=report.total.cpu,
            cpu_allocated=report.allocated.cpu,
            memory_mib_total=report.total.memory_mib,
            memory_mib_allocated=report.allocated.memory_mib,
            live=report.allocated.live,
            max_live_sandboxes=report.total.live,
            sandboxes=len(report.sandboxes),
            reserved=len(worker.reservations),
            warm=[
                WarmPool(
                    **pool.key._asdict(),
                    target_count=pool.target_count,
                    ready=pool.ready,
                    booting=pool.booting,
                    demand=round(self._fleet.targets.demand.get(pool.key, 0), 3),
                    last_error=pool.last_error,
                )
                for pool in report.pools
            ],
        )
