"""Puts the worker together and runs it."""

import asyncio
import ipaddress
import resource
import socket
import sqlite3
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass

import structlog

from traforetto.common.auth import Authenticator
from traforetto.common.edge import build_app
from traforetto.common.errors import StartupError
from traforetto.common.fleet import Offer
from traforetto.common.ids import worker_id_for
from traforetto.common.models import Virtualization
from traforetto.common.openapi import OPENAPI_ROUTE
from traforetto.common.origins import OriginGuard
from traforetto.common.sealing import fleet_sealer
from traforetto.common.server import fleet_client, serving, url_of
from traforetto.common.tasks import Tasks
from traforetto.common.telemetry import Telemetry
from traforetto.worker.admission import Admission
from traforetto.worker.capacity import offered_capacity
from traforetto.worker.context import WorkerContext
from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.catalog import build_drivers
from traforetto.worker.egress.proxy import Egress
from traforetto.worker.guests import Guests
from traforetto.worker.heartbeat import Heartbeats
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.news import News
from traforetto.worker.offers import probe_drivers
from traforetto.worker.pool import Pool
from traforetto.worker.routes.access import Access
from traforetto.worker.routes.operations import OperationRoutes
from traforetto.worker.routes.sandboxes import SandboxRoutes
from traforetto.worker.routes.table import data_routes, is_guest_page
from traforetto.worker.sandboxes import Sandboxes
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.store import Store

log = structlog.get_logger()

_CHECKPOINT_SECONDS = 2
_DESTROY_ON_EXIT_SECONDS = 60
_MOST_OPEN_FILES = 65536


@dataclass(frozen=True)
class Host:
    """A locked state folder and the drivers that were probed in it."""

    store: Store
    drivers: dict[Virtualization, Driver]
    offers: dict[Virtualization, Offer]


@dataclass(frozen=True)
class RunningWorker:
    url: str
    registered: asyncio.Event
    reporting: asyncio.Task[None]  # ends only with the reason why the worker cannot go on


@asynccontextmanager
async def opened_host(
    settings: WorkerSettings, required: Virtualization | None = None
) -> AsyncIterator[Host]:
    production = bool(settings.secrets())
    _raise_open_file_limit()
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(Store(settings.state_dir)))
        _claim_hostname(store, settings)
        drivers = build_drivers(settings, settings.state_dir, store.instance_id)
        for driver in drivers.values():
            stack.push_async_callback(driver.close)
        yield Host(store, drivers, await probe_drivers(settings, drivers, production, required))


@asynccontextmanager
async def running_worker(
    settings: WorkerSettings, host: Host, listener: socket.socket, *, delete_on_exit: bool = False
) -> AsyncIterator[RunningWorker]:
    """Serves for as long as the block runs. Leased guests go on after it, unless `delete_on_exit`."""
    worker_id = worker_id_for(settings.hostname)
    auth = Authenticator(settings, worker_id)
    telemetry = Telemetry("worker", auth.mode, worker_id)
    structlog.contextvars.bind_contextvars(**telemetry.log_fields)
    url = settings.advertise_url or url_of(settings, _reachable_host(settings), listener.getsockname()[1])
    tasks, metrics = Tasks(), WorkerMetrics(telemetry)
    context = WorkerContext(worker_id, url, settings, host.store, tasks, News(), telemetry, metrics)
    egress = Egress(settings.egress_allow, tasks)
    guests = Guests(context, host.drivers, offered_capacity(settings), egress)
    pool = Pool(context, guests)
    sandboxes = Sandboxes(context, guests, pool)
    metrics.watch(guests.machines, lambda: pool.reports(with_demand=False))
    guard = OriginGuard(settings.host, [url, settings.controller, *settings.allowed_origins])

    async def wind_down() -> None:
        pool.empty()
        await sandboxes.wind_down(delete_all=delete_on_exit)
        if guests.dying:
            await asyncio.wait(guests.dying.values(), timeout=_DESTROY_ON_EXIT_SECONDS)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(asyncio.to_thread, telemetry.close)
        stack.callback(egress.close)
        client = await stack.enter_async_context(
            fleet_client(settings, max(2 * settings.heartbeat_seconds, 4))
        )
        stack.push_async_callback(tasks.close)
        heartbeats = Heartbeats(context, auth, client, host.offers, guests, pool, sandboxes, guard.trust)
        admission = Admission(
            context, fleet_sealer(auth.secrets, host.store.ticket_salt), heartbeats, sandboxes
        )
        access = Access(auth, sandboxes)
        routes = [
            *data_routes(context, access),
            *SandboxRoutes(context, access, admission, sandboxes, heartbeats).table(),
            *OperationRoutes(context, auth, admission, sandboxes, pool, heartbeats).table(),
            OPENAPI_ROUTE,
        ]
        app = build_app(routes, telemetry, None if auth.production else guard, metrics.refused, is_guest_page)

        await sandboxes.adopt()
        stack.push_async_callback(wind_down)
        await stack.enter_async_context(serving(app, listener, settings))
        for chore in (sandboxes.keep_time(), guests.sweep_strays(), _checkpoint(host.store)):
            tasks.spawn(chore)
        if not auth.production:
            log.warning("development_mode", detail="no JWT secret is set: holding a sandbox's id is access")
        log.info("worker_started", url=url, hostname=settings.hostname, **guests.machines.total._asdict())
        reporting = asyncio.create_task(heartbeats.run())
        try:
            yield RunningWorker(url, heartbeats.registered, reporting)
        finally:
            reporting.cancel()
            await asyncio.wait([reporting])
            await heartbeats.say_goodbye()


async def _checkpoint(store: Store) -> None:
    while True:
        await asyncio.sleep(_CHECKPOINT_SECONDS)
        with suppress(sqlite3.Error):  # a full disk shows in the requests that it fails
            await store.checkpoint()


def _claim_hostname(store: Store, settings: WorkerSettings) -> None:
    stored = store.fact("hostname", settings.hostname)
    if worker_id_for(stored) != worker_id_for(settings.hostname):
        if store.sandboxes():
            raise StartupError(
                f"{settings.state_dir} holds sandboxes whose ids name the worker {stored!r}; "
                f"start it with --hostname {stored}"
            )
        store.set_fact("hostname", settings.hostname)


def _reachable_host(settings: WorkerSettings) -> str:
    with suppress(ValueError):
        if ipaddress.ip_address(settings.host).is_unspecified:
            return socket.gethostname()
    return settings.host


def _raise_open_file_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
