"""Guests, from the record that precedes a boot to the readiness flow and the end."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress

import structlog

from traforetto.common.errors import ApiError
from traforetto.common.fleet import PoolKey, Usage, Warmup, usage_of
from traforetto.common.ids import new_id
from traforetto.common.models import Virtualization
from traforetto.warmup.scripts import STOCK_WARMUP
from traforetto.worker import shell
from traforetto.worker.capacity import Ledger
from traforetto.worker.context import WorkerContext
from traforetto.worker.drivers.base import Driver, DriverError, GuestSpec, ImageError, Measuring
from traforetto.worker.egress.proxy import PROXY_ENV, Egress
from traforetto.worker.link import Connection, Link
from traforetto.worker.records import NetworkPolicy

log = structlog.get_logger()

_MOST_CACHED_IMAGES = 256
_OUTPUT_TAIL_BYTES = 2000


class WarmupFailed(ApiError):
    """Callers learn that the script failed. What it printed is for the operator alone."""

    def __init__(self, what: str, output: str) -> None:
        super().__init__(502, "warmup_failed", f"the warmup script {what}; GET /workers shows its output")
        self.for_operator = f"the warmup script {what}: {output}"


class Guest:
    def __init__(self, spec: GuestSpec, driver: Driver, keepalive_seconds: float) -> None:
        self.spec = spec
        self.driver = driver
        self.link = Link(lambda: driver.connect(spec), driver.traits, keepalive_seconds)
        self.network: NetworkPolicy = "none"
        self.measuring = driver if isinstance(driver, Measuring) else None

    @property
    def usage(self) -> Usage:
        return Usage(self.spec.cpu, self.spec.memory_mib, 1)

    @property
    def network_env(self) -> Mapping[str, str]:
        return PROXY_ENV if self.driver.traits.enforces_network and self.network != "none" else {}

    def oom_kills(self) -> int:
        return self.measuring.oom_kills(self.spec) if self.measuring else 0


class Guests:
    def __init__(
        self, context: WorkerContext, drivers: Mapping[Virtualization, Driver], total: Usage, egress: Egress
    ) -> None:
        self.machines = Ledger(total)
        self.drivers = drivers
        self.known: dict[str, Guest] = {}
        self.dying: dict[str, asyncio.Task[None]] = {}
        self.cached_images: dict[tuple[Virtualization, str], None] = {}
        self._context = context
        self._egress = egress
        self._pulls: dict[tuple[Virtualization, str], asyncio.Task[str]] = {}

    async def resolve(self, key: PoolKey) -> str:
        """The image's version now. However many ask at once, the driver is asked once."""
        name = (key.virtualization, key.image)
        if (pull := self._pulls.get(name)) is None or pull.done():
            pull = self._pulls[name] = self._context.tasks.spawn(self._pull(key))
        return await asyncio.shield(pull)

    def new(self, key: PoolKey, image_version: str) -> Guest:
        memory_mib = usage_of(key.cpu, self.machines.total).memory_mib
        guest_id = new_id("g").lower()
        return self.track(
            GuestSpec(guest_id=guest_id, **key._asdict(), image_version=image_version, memory_mib=memory_mib)
        )

    def track(self, spec: GuestSpec) -> Guest:
        guest = Guest(spec, self.drivers[spec.virtualization], self._context.settings.keepalive_seconds)
        self.known[spec.guest_id] = guest
        self._give_egress(guest)
        return guest

    def record(self, guest: Guest) -> None:
        self._context.store.save_guest(guest.spec)

    async def boot(self, guest: Guest, warmup: Warmup) -> None:
        """The guest must already hold its room. After a failure, the caller discards it."""
        spec = guest.spec
        with self._context.telemetry.span("provisioning", virtualization=spec.virtualization, cpu=spec.cpu):
            self.record(guest)
            async with self.driver_step("start the guest"):
                await guest.driver.start(spec)
        await self.make_ready(guest, warmup)

    async def make_ready(self, guest: Guest, warmup: Warmup) -> None:
        with self._context.telemetry.span("warmup", virtualization=guest.spec.virtualization):
            guest.link.close()
            policy = guest.network
            if warmup.script == STOCK_WARMUP.script:
                guest.link.on_primary = None  # it needs no network, so it does not wait for the proxy
            guest.network = "public"
            try:
                await _run_warmup(guest, warmup)
            finally:
                guest.network = policy
                self._give_egress(guest)
            # A fresh connection sees what the script changed, such as the user's groups.
            guest.link.close()
            await guest.link.primary()

    def note_failure(self, key: PoolKey, error: ApiError) -> str:
        """Count and log a guest that did not become ready, and give the words for the operator."""
        reason = error.for_operator if isinstance(error, WarmupFailed) else error.message
        self._context.metrics.warmup_failed(key, error.code)
        log.warning("guest_not_ready", **key._asdict(), reason=reason)
        return reason

    def discard(self, guest: Guest, after: asyncio.Task[None] | None = None) -> asyncio.Task[None]:
        """Its room stays taken until it is gone. `after` is a cancelled step that has to unwind first."""
        guest_id = guest.spec.guest_id
        if guest_id not in self.dying:
            self.dying[guest_id] = self._context.tasks.spawn(self._destroy(guest, after), detached=True)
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

    @asynccontextmanager
    async def driver_step(self, doing: str, seconds: float | None = None) -> AsyncIterator[None]:
        """Gives a driver's call its deadline, and turns its failures into answers."""
        seconds = seconds or self._context.settings.boot_timeout_seconds
        try:
            async with asyncio.timeout(seconds):
                yield
        except ImageError as error:
            raise ApiError(400, "image_unavailable", f"image: {error}") from None
        except TimeoutError:
            raise ApiError(504, "driver_timeout", f"the driver did not {doing} in {seconds:g} s") from None
        except (DriverError, OSError) as error:
            raise ApiError(502, "driver_failed", f"the driver could not {doing}: {error}") from None

    def _give_egress(self, guest: Guest) -> None:
        async def attach(connection: Connection) -> None:
            await self._egress.attach(connection, lambda: guest.network)

        guest.link.on_primary = attach if guest.driver.traits.enforces_network else None

    async def _pull(self, key: PoolKey) -> str:
        name = (key.virtualization, key.image)
        try:
            async with self.driver_step("fetch the image", self._context.settings.pull_timeout_seconds):
                version = await self.drivers[key.virtualization].resolve(key.image)
        finally:
            del self._pulls[name]
        if name not in self.cached_images:
            self.cached_images[name] = None
            self._context.metrics.image_resolved(key.image)
            if len(self.cached_images) > _MOST_CACHED_IMAGES:
                del self.cached_images[next(iter(self.cached_images))]
        return version

    async def _destroy(self, guest: Guest, after: asyncio.Task[None] | None) -> None:
        if after is not None and not after.done():
            await asyncio.wait([after])
        guest.link.close()
        guest_id, pause = guest.spec.guest_id, 1
        while True:
            try:
                async with self.driver_step("destroy the guest"):
                    await guest.driver.destroy(guest_id)
                break
            except ApiError as error:
                log.error("guest_not_destroyed", guest_id=guest_id, reason=error.message, retry_seconds=pause)
                await asyncio.sleep(pause)
                pause = min(pause * 2, 60)
        with suppress(sqlite3.Error):  # a record that is left is cleared at the next start
            self._context.store.delete_guest(guest_id)
        self.known.pop(guest_id, None)
        del self.dying[guest_id]
        self.machines.release(guest_id)
        self._context.news.changed()


async def _run_warmup(guest: Guest, warmup: Warmup) -> None:
    script = shell.command_script(warmup.script, guest.network_env, None)
    channel, _ = await shell.start_command(guest.link, script, warmup.script, None)
    output = b""
    try:
        channel.end_input()
        async with asyncio.timeout(warmup.timeout_seconds):
            while chunk := await channel.read():
                output = (output + chunk[1])[-_OUTPUT_TAIL_BYTES:]
    except TimeoutError:
        what = f"did not end in {warmup.timeout_seconds:g} s"
    else:
        if channel.outcome is not None and channel.outcome.code == 0:
            return
        what = f"exited with {channel.outcome.code}" if channel.outcome else "lost its connection"
    raise WarmupFailed(what, output.decode(errors="replace").strip())
