"""Creates, boots, warms up and destroys guests, and keeps their stored records and their capacity in step."""

import asyncio
import sqlite3
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass
from itertools import count

import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.common.backoff import backoff_seconds
from traforetto.common.protocol.capacity import Sizing
from traforetto.common.protocol.pools import PoolKey, Warmup
from traforetto.common.tasks import Tasks
from traforetto.warmup.scripts import STOCK_WARMUP
from traforetto.worker.drivers.base import Driver, GuestSpec, VolumeClaim
from traforetto.worker.drivers.steps import driver_step
from traforetto.worker.egress.proxy import EgressProxy
from traforetto.worker.egress.rules import NetworkPolicy
from traforetto.worker.exec import scripts
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.pool.capacity import Capacity
from traforetto.worker.pool.disk_watch import DiskWatch
from traforetto.worker.pool.guest import Guest
from traforetto.worker.pool.host_resources import sizing_for
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import NOBODY
from traforetto.worker.storage.saved.layers import Layers
from traforetto.worker.storage.sources import ResolvedImage

log = structlog.get_logger()
_LEAST_SHRUNK_MIB = 128  # a warm guest may already use much of a smaller size
_OUTPUT_TAIL_BYTES = 2000


@dataclass(eq=False, repr=False)
class Guests:
    _settings: HostSettings
    drivers: Mapping[str, Driver]
    _capacity: Capacity
    disk_watch: DiskWatch
    _layers: Layers
    _egress: EgressProxy
    _store: WorkerStore
    _tasks: Tasks
    _metrics: WorkerMetrics

    def __post_init__(self) -> None:
        self.known: dict[str, Guest] = {}
        self.dying: dict[str, asyncio.Task[None]] = {}

    def sizing(self, virtualization: str) -> Sizing:
        return sizing_for(self._settings, self._capacity.total, self.drivers[virtualization].capabilities)

    def new(
        self,
        key: PoolKey,
        origin: ResolvedImage,
        asked_mib: int | None = None,
        claims: tuple[VolumeClaim, ...] = (),
    ) -> Guest:
        memory_mib = self.sizing(key.virtualization).memory_mib(key.cpu, asked_mib)
        spec = GuestSpec(
            guest_id=new_id("g").lower(),
            **key._asdict(),
            image_version=origin.version,
            saved=origin.saved,
            claims=claims,
            memory_mib=memory_mib,
        )
        return self.track(spec)

    def track(self, spec: GuestSpec) -> Guest:
        disk = self._capacity.disk.open(NOBODY, (spec.virtualization, spec.image_version))
        guest = Guest(
            spec,
            self.sizing(spec.virtualization).usage(spec.cpu, spec.memory_mib),
            self.drivers[spec.virtualization],
            disk,
            self._egress,
            self._settings.keepalive_seconds,
            self._tasks,
        )
        self.known[spec.guest_id] = guest
        self._layers.hold(spec.layers)
        return guest

    def can_shrink_to(self, key: PoolKey, memory_mib: int | None) -> bool:
        usual = self.sizing(key.virtualization).memory_mib(key.cpu, None)
        small = memory_mib is not None and _LEAST_SHRUNK_MIB <= memory_mib < usual
        return small and self.drivers[key.virtualization].capabilities.can_shrink

    async def shrink(self, guest: Guest, memory_mib: int) -> bool:
        """Give a warm guest less memory, or discard it and return False. That spares a pool for each size."""
        spec, shrunk = guest.spec.model_copy(update={"memory_mib": memory_mib}), False
        try:
            with suppress(OSError):
                if await guest.driver.shrink(spec):
                    guest.spec = spec
                    guest.usage = self.sizing(spec.virtualization).usage(spec.cpu, memory_mib)
                    self._capacity.hold(spec.guest_id, guest.usage)
                    self._store.guests.save(spec)
                    shrunk = True
        finally:
            if not shrunk:
                self.discard(guest)
        return shrunk

    async def boot_fresh(self, guest: Guest, warmup: Warmup) -> None:
        """Boot a guest from its image. It must already hold its capacity, and the caller discards it on failure."""
        await self._start(guest, empty=True)
        await self.make_ready(guest, warmup)

    async def boot_used(self, guest: Guest) -> None:
        """As `boot_fresh`, for a guest that has been given a disk."""
        await self._start(guest, empty=False)
        await guest.ssh.primary()

    async def make_ready(self, guest: Guest, warmup: Warmup) -> None:
        with self._metrics.span("warmup", virtualization=guest.spec.virtualization):
            guest.ssh.close()
            if guest.spec.saved is None:  # a saved image is its client's, as a used disk is
                await _run_warmup(guest, warmup)
            # A fresh connection sees what the script changed, such as the user's groups.
            await guest.ssh.primary()

    def discard(self, guest: Guest, after: asyncio.Task[None] | None = None) -> asyncio.Task[None]:
        """Destroy the guest in the background, and then free its capacity. `after` is a task to wait for first."""
        guest_id = guest.spec.guest_id
        if guest_id not in self.dying:
            self._capacity.mark_leaving(guest_id)
            self.dying[guest_id] = self._tasks.spawn(self._destroy(guest, after), detached=True)
        return self.dying[guest_id]

    async def sweep_strays(self) -> list[str]:
        """Destroy what the drivers have and no record owns."""
        swept = []
        for driver in self.drivers.values():
            before = set(self.known)
            try:
                async with self.driver_step("sweep its guests"):
                    for guest_id in (await driver.list()).keys() - before - self.known.keys():
                        await driver.destroy(guest_id)
                        swept.append(guest_id)
            except ApiError as error:
                log.warning("sweep_failed", reason=error.message)
        return swept

    async def list_of(self, virtualization: str) -> dict[str, bool]:
        """That driver's guests by id, each with whether it has a live process."""
        async with self.driver_step("list its guests"):
            return await self.drivers[virtualization].list()

    def driver_step(self, doing: str) -> AbstractAsyncContextManager[None]:
        return driver_step(doing, self._settings.boot_timeout_seconds)

    async def _start(self, guest: Guest, *, empty: bool) -> None:
        spec = guest.spec
        with self._metrics.span("provisioning", virtualization=spec.virtualization, cpu=spec.cpu):
            self._store.guests.save(spec)
            async with self.driver_step("start the guest"):
                await guest.driver.start(spec)
        self.disk_watch.watch(guest, empty=empty)

    async def _destroy(self, guest: Guest, after: asyncio.Task[None] | None) -> None:
        if after is not None and not after.done():
            await asyncio.wait([after])
        guest.ssh.close()
        self.disk_watch.forget(guest)
        guest_id = guest.spec.guest_id
        for failures in count(1):
            try:
                async with self.driver_step("destroy the guest"):
                    await guest.driver.destroy(guest_id)
                break
            except ApiError as error:
                pause = backoff_seconds(failures, 1, 60)
                log.error("guest_not_destroyed", guest_id=guest_id, reason=error.message, retry_seconds=pause)
                await asyncio.sleep(pause)
        with suppress(sqlite3.Error):  # a record that is left is cleared at the next start
            self._store.guests.delete(guest_id)
        self.known.pop(guest_id, None)
        del self.dying[guest_id]
        guest.disk.close()
        self._layers.release(guest.spec.layers)
        self.disk_watch.measure_volumes_soon(guest)
        self._capacity.release(guest_id)


class WarmupError(ApiError):
    """Callers learn that the script failed. What it printed is for the operator alone."""

    def __init__(self, what: str, output: str) -> None:
        super().__init__("warmup_failed", f"the warmup script {what}; GET /workers shows its output")
        self.for_operator = f"the warmup script {what}: {output}"


async def _run_warmup(guest: Guest, warmup: Warmup) -> None:
    """Run the operator's warmup script in a guest that is fresh from its image."""
    # The stock script needs no network, so it does not wait for the proxy.
    network: NetworkPolicy = "none" if warmup.script == STOCK_WARMUP.script else "public"
    ssh, output = guest.separate_ssh(network), b""
    try:
        await guest.set_network(network)
        channel, _ = await scripts.start_command(ssh, warmup.script, guest.env_for(network))
        channel.end_input()
        async with asyncio.timeout(warmup.timeout_seconds):
            while chunk := await channel.read():
                output = (output + chunk[1])[-_OUTPUT_TAIL_BYTES:]
    except TimeoutError:
        what = f"did not end in {warmup.timeout_seconds:g} s"
    else:
        if channel.outcome is not None and channel.outcome.code == 0:
            return await guest.set_network("none")
        what = f"exited with {channel.outcome.code}" if channel.outcome else "lost its connection"
    finally:
        ssh.close()
    raise WarmupError(what, output.decode(errors="replace").strip())
