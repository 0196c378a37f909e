"""Starts and stops a worker: opens its state folder, adopts its sandboxes, and runs its server and its loops."""

import asyncio
import ipaddress
import socket
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import structlog

from traforetto.common.api.errors import StartupError
from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.models import Virtualization
from traforetto.common.http.serving.server import fleet_client, raise_open_file_limit, serving, url_of
from traforetto.common.protocol.heartbeats import Offer
from traforetto.common.supervisor import supervise
from traforetto.worker.assembly import WorkerComponents
from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.catalog import build_drivers
from traforetto.worker.host.syscalls import reuse_freed_buffers
from traforetto.worker.pool.host_resources import probe_drivers
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore

log = structlog.get_logger()

_FLUSH_SECONDS = 2
_THREADS = 256  # most wait for a program, and one client's slow deletes must not take them all


@dataclass(frozen=True)
class Host:
    """A locked state folder and the drivers that were probed in it."""

    store: WorkerStore
    drivers: dict[str, Driver]
    offers: dict[str, Offer]


@dataclass(frozen=True)
class StopPolicy:
    """Makes a worker stop its sandboxes when it ends. Those made from `delete_since` on are deleted instead."""

    delete_since: datetime | None = None


@dataclass(frozen=True)
class RunningWorker:
    url: str
    registered: asyncio.Event
    reporting: asyncio.Task[None]  # ends only with the reason why the worker cannot go on


@asynccontextmanager
async def opened_host(
    settings: WorkerSettings, required: Virtualization | None = None
) -> AsyncIterator[Host]:
    async with _unprobed_host(settings) as host:
        offers = await probe_drivers(settings, host.drivers, required)
        yield replace(host, offers=offers)


@asynccontextmanager
async def _unprobed_host(settings: WorkerSettings) -> AsyncIterator[Host]:
    raise_open_file_limit()
    reuse_freed_buffers()
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(WorkerStore(settings.state_dir)))
        _claim_hostname(store, settings)
        drivers = build_drivers(settings, settings.state_dir, store.instance_id)
        for driver in drivers.values():
            stack.push_async_callback(driver.close)
        yield Host(store, drivers, {})


@asynccontextmanager
async def running_worker(
    settings: WorkerSettings, host: Host, listener: socket.socket, stop_policy: StopPolicy | None = None
) -> AsyncIterator[RunningWorker]:
    """Serve for as long as the block runs. Leased guests go on after it, unless there is a `stop_policy`."""
    url = settings.advertise_url or url_of(settings, _reachable_host(settings), listener.getsockname()[1])
    async with AsyncExitStack() as stack:
        worker = await stack.enter_async_context(_adopting_worker(settings, host, url, stop_policy))
        supply, sandboxes, heartbeats = worker.supply, worker.sandboxes, worker.heartbeats
        if stop_policy is not None:
            await sandboxes.shut_down_all()  # the last run may have had no chance, as at a power cut
        await stack.enter_async_context(worker.peers.listening(sandboxes.all()))
        await stack.enter_async_context(serving(worker.app, listener, settings))
        loops: dict[str, Callable[[], Awaitable[object]]] = {
            "leases": sandboxes.keep_time,
            "stray_guests": supply.guests.sweep_strays,
            "stray_layers": supply.layers.sweep,
            "volumes": supply.volumes.keep_up,
            "disk": supply.watch_disk,
            "image_cache": supply.trim_caches,
            "state_flush": partial(_keep_flushing, host.store),
        }
        for name, driver in worker.external_drivers.items():
            loops[f"{name}_room"] = partial(supply.pool.give_way_outside, name, driver)
        for name, loop in loops.items():
            worker.tasks.keep_running(name, loop)
        if not worker.auth.production:
            log.warning("development_mode", detail="no JWT secret is set: holding a sandbox's id is access")
        log.info("worker_started", url=url, hostname=settings.hostname, **supply.capacity.total._asdict())
        reporting = asyncio.create_task(supervise("heartbeats", heartbeats.run, fatal=(StartupError,)))
        try:
            yield RunningWorker(url, heartbeats.registered, reporting)
        finally:
            reporting.cancel()
            await asyncio.wait([reporting])
            await heartbeats.say_goodbye()


async def stop_abandoned_sandboxes(settings: WorkerSettings, stop_policy: StopPolicy) -> None:
    """Do what a killed worker would have done at its end, and serve nothing."""
    url = url_of(settings, settings.host, settings.port)
    async with _unprobed_host(settings) as host, _adopting_worker(settings, host, url, stop_policy) as worker:
        await worker.supply.guests.sweep_strays()


@asynccontextmanager
async def _adopting_worker(
    settings: WorkerSettings, host: Host, url: str, stop_policy: StopPolicy | None
) -> AsyncIterator[WorkerComponents]:
    """A worker that has taken over the state folder's sandboxes, and winds down when the block ends."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    async with AsyncExitStack() as stack:
        http = await stack.enter_async_context(fleet_client(settings, max(2 * settings.heartbeat_seconds, 4)))
        worker = WorkerComponents(settings, url, host.store, host.drivers, host.offers, http)
        supply, sandboxes = worker.supply, worker.sandboxes
        stack.push_async_callback(asyncio.to_thread, worker.telemetry.close)
        stack.callback(supply.close)
        stack.push_async_callback(worker.tasks.close)

        async def wind_down() -> None:
            supply.pool.empty()
            await sandboxes.wind_down(stop_policy.delete_since if stop_policy else None)
            if stop_policy is not None:
                await sandboxes.shut_down_all()
            await supply.wait_for_destruction()

        await sandboxes.adopt()
        stack.push_async_callback(wind_down)
        yield worker


async def _keep_flushing(store: WorkerStore) -> None:
    while True:
        with suppress(TimeoutError):
            await asyncio.wait_for(store.flush_is_due.wait(), _FLUSH_SECONDS)
        store.flush_is_due.clear()
        with suppress(OSError, sqlite3.Error):  # a full disk shows in the requests that it fails
            await store.flush()


def _claim_hostname(store: WorkerStore, settings: WorkerSettings) -> None:
    stored = store.metadata("hostname", settings.hostname)
    if worker_id_for(stored) != worker_id_for(settings.hostname):
        if store.sandboxes.all():
            raise StartupError(
                f"{settings.state_dir} holds sandboxes whose ids name the worker {stored!r}; "
                f"start it with --hostname {stored}"
            )
        store.set_metadata("hostname", settings.hostname)


def _reachable_host(settings: WorkerSettings) -> str:
    with suppress(ValueError):
        if ipaddress.ip_address(settings.host).is_unspecified:
            return socket.gethostname()
    return settings.host
