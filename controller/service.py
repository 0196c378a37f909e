"""Puts the controller together and runs it."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import httpx
import structlog

from traforetto.common.api.operations import operations_of
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.http.edge import build_app
from traforetto.common.http.gate import Gate
from traforetto.common.http.public_routes import PublicRoutes
from traforetto.common.http.routing import Router
from traforetto.common.http.serving.server import fleet_client, raise_open_file_limit, serving, url_of
from traforetto.common.http.web.routes import site_routes
from traforetto.common.protocol.roster import MISSED_HEARTBEATS
from traforetto.common.tasks import Tasks
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.controller.config import LiveConfig
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.heartbeats import HeartbeatRoutes
from traforetto.controller.images import ImageRoutes
from traforetto.controller.redirect import Redirector
from traforetto.controller.registry import WorkerRegistry
from traforetto.controller.routes import ControllerRoutes
from traforetto.controller.volumes import VolumeRoutes
from traforetto.controller.webhooks import Webhooks
from traforetto.controller.workers import WorkerRoutes

log = structlog.get_logger()

# Workers join while a console's page is open, and their addresses are not for callers without a token.
_ANY_ADDRESS = "http: https: ws: wss:"


@asynccontextmanager
async def running_controller(
    config: LiveConfig, listener: socket.socket, *, expects_old_workers: bool = True
) -> AsyncIterator[str]:
    """Run the controller for as long as the block runs, and yield its URL."""
    settings = config.settings
    raise_open_file_limit()
    auth = Authenticator(settings)
    telemetry = Telemetry("controller", auth.mode)
    tasks = Tasks()
    grace = MISSED_HEARTBEATS * settings.heartbeat_seconds if expects_old_workers else 0
    registry = WorkerRegistry(
        settings.heartbeat_seconds, settings.forget_worker_seconds, auth.secrets, time.monotonic() + grace
    )
    fleet = Fleet(config, registry)
    guard = None if auth.production else OriginGuard(settings.host, settings.allowed_origins)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(asyncio.to_thread, telemetry.close)
        to_workers = await stack.enter_async_context(fleet_client(settings, timeout_seconds=5))
        to_receivers = await stack.enter_async_context(httpx.AsyncClient(timeout=None))
        stack.push_async_callback(tasks.close)
        webhooks = Webhooks(settings.webhook, to_receivers, tasks)
        fan_out = FanOut(fleet, to_workers, tasks)
        images = ImageRoutes(fleet, fan_out, tasks)
        volumes = VolumeRoutes(fleet, fan_out)
        routes = ControllerRoutes(auth, fleet, fan_out, images, volumes, telemetry)
        router = Router(auth, Gate(Budgets()), {})
        public = PublicRoutes(auth, telemetry, routes.health, routes.health_detail)
        handlers = [routes, HeartbeatRoutes(auth, fleet, webhooks), public]
        services = [images, volumes, WorkerRoutes(fleet, fan_out)]
        table = router.routes(operations_of("controller"), handlers, services)
        table += site_routes(router, "console", "traforetto.controller.console", connect_to=_ANY_ADDRESS)
        app = Redirector(build_app(table, telemetry, guard), registry, auth, guard)
        telemetry.tally(
            "controller.redirects.total",
            "Answers to requests that name a sandbox",
            lambda: [(count, {"status_code": status}) for status, count in list(app.responses.items())],
        )
        await stack.enter_async_context(serving(app, listener, settings))
        tasks.keep_running("forget_workers", partial(_sweep, fleet, settings.heartbeat_seconds))
        url = url_of(settings, settings.host, listener.getsockname()[1])
        if not auth.production:
            log.warning(
                "development_mode", detail="no JWT secret is set: whoever reaches this port has access"
            )
        log.info("controller_started", url=url)
        yield url


async def _sweep(fleet: Fleet, period_seconds: float) -> None:
    while True:
        await asyncio.sleep(period_seconds)
        for worker in fleet.sweep(time.monotonic()):
            log.warning("worker_forgotten", worker_id=worker.worker_id, hostname=worker.report.hostname)
