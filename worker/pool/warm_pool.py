"""The warm pool: boots guests ahead of demand and hands them to creates, or destroys them to free capacity.

A pool key is a driver, an image and a number of cores. The controller's target says how many of a key to keep.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce

import structlog
from cachetools import FIFOCache

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import StartType
from traforetto.common.http.edge import as_api_error
from traforetto.common.protocol.capacity import Usage
from traforetto.common.protocol.pools import PoolKey, PoolReport, Target, Warmup
from traforetto.common.tasks import Tasks
from traforetto.warmup.demand import MAX_KEYS, ClientDemand
from traforetto.warmup.goals import Goal, Goals
from traforetto.worker.drivers.base import Driver
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.pool.backoff import Backoff
from traforetto.worker.pool.capacity import Capacity
from traforetto.worker.pool.guest import Guest
from traforetto.worker.pool.guests import Guests, WarmupError
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.disk import NOBODY
from traforetto.worker.storage.images import ImageResolver
from traforetto.worker.storage.sources import FreshImage, ResolvedImage

log = structlog.get_logger()

_REFILL_DELAY_SECONDS = 0.025  # lets a claimed guest's first command go ahead of the next boot
_UNHURRIED_SECONDS = 0.1  # the same for a slower client, while most of the pool is left
_NEWEST_BOOT_WEIGHT = 0.2
_LIVENESS_SECONDS = 2
_LONGEST_REASON_CHARS = 2100
_WORTH_A_RETRY = ("driver_failed", "warmup_failed")
_CHECK_FRESH_SECONDS = 0.05
_QUICK_FAILURE_SECONDS = 10
_IMAGE_CHECK_SECONDS = 2
_RECHECK_SECONDS = 0.5
_GIVE_WAY_SECONDS = 2  # about what a pod takes to go


@dataclass(eq=False)
class _WarmGuest:
    guest: Guest
    warmup: Warmup
    readying: asyncio.Task[None]
    supervisor: asyncio.Task[None] = field(init=False)
    ready: bool = False
    check: tuple[float, asyncio.Task[bool]] | None = None  # of its liveness, and when that began


@dataclass(eq=False, repr=False)
class WarmPool:
    _settings: HostSettings
    _capacity: Capacity
    _guests: Guests
    _images: ImageResolver
    _tasks: Tasks
    _metrics: WorkerMetrics
    _on_change: Callable[[], None]

    def __post_init__(self) -> None:
        self.demand = ClientDemand()
        self.reports_all_history = False
        self._targets: dict[PoolKey, Target] = {}
        self._origins: dict[PoolKey, ResolvedImage] = {}
        self._next_image_check: dict[PoolKey, float] = {}
        self._warm: dict[PoolKey, list[_WarmGuest]] = {}
        self._backoff = Backoff()
        self._crowded: set[str] = set()  # drivers
        self._goals = Goals(self._warm)
        self._boot_seconds: FIFOCache[PoolKey, float] = FIFOCache(MAX_KEYS)
        self._timer: asyncio.TimerHandle | None = None
        self._timer_delay = 0.0

    def set_targets(self, targets: Iterable[Target]) -> None:
        self._targets = {
            target.key: target
            for target in targets
            if (target.target_count or target.keep_seconds) and target.virtualization in self._guests.drivers
        }
        self._goals.by_key = {key: Goal.of(target) for key, target in self._targets.items()}
        for key in self._next_image_check.keys() - self._targets.keys():
            del self._next_image_check[key]
        self._origins = {key: origin for key, origin in self._origins.items() if key in self._targets}
        for key, target in self._targets.items():
            self._backoff.forgive_other_scripts(key, target.warmup.digest)
        self._converge()

    def converge_soon(self) -> None:
        self._converge_in(_REFILL_DELAY_SECONDS)

    async def acquire(self, source: FreshImage, client_id: str) -> tuple[Guest, StartType]:
        """A warm guest, or else a newly booted one, for a sandbox that already has its lease."""
        key, warmup = source.key, source.warmup
        await self._check_ahead(key)
        try:
            origin = await self._images.resolve(key, client_id)
        except ApiError as error:
            self._count_failure(key, error)
            raise
        self._drop_outdated(key, warmup, origin)
        while source.is_usual and (warm := self._take(key)):
            try:
                if warm.ready and await self._liveness(warm):
                    return warm.guest, "warm"
                if not warm.ready:
                    await warm.readying
                    self._backoff.clear(key)
                    return warm.guest, "cold"
                self._discard(warm)
            except BaseException as error:
                self._discard(warm)
                if not isinstance(error, ApiError):
                    raise
                self._note_failure(key, warmup, error)
                break
        began = time.monotonic()
        try:
            return await self._boot_cold(source, origin), "cold"
        except ApiError as error:
            if error.code not in _WORTH_A_RETRY or time.monotonic() - began > _QUICK_FAILURE_SECONDS:
                raise
        await asyncio.sleep(0.2)
        return await self._boot_cold(source, origin), "cold"

    async def take_capacity(self, guest: Guest) -> None:
        """Take capacity for a leased guest, evicting warm ones if need be."""
        await self._capacity.allocate(guest.spec.guest_id, guest.usage, lambda: self._evict(self._warm))

    async def give_way_outside(self, virtualization: str, driver: Driver) -> None:
        """Evict warm guests while a leased one waits for a cluster, which can have less than the worker offers."""
        while True:
            await asyncio.sleep(_GIVE_WAY_SECONDS)
            keys = [key for key in self._warm if key.virtualization == virtualization]
            warm = {warm.guest.spec.guest_id for key in keys for warm in self._warm[key]}
            if driver.waiting_for_capacity() - warm - self._guests.dying.keys():
                self._crowded.add(virtualization)
                self._evict(keys)
            else:
                self._crowded.discard(virtualization)

    def empty(self) -> None:
        self._targets, self._goals.by_key = {}, {}
        while self._evict(self._warm):
            pass

    def is_failing(self) -> bool:
        now = time.monotonic()
        return any(failure.failing(now) for failure in self._backoff.recent(now).values())

    def counts(self) -> list[PoolReport]:
        """Each key's target and ready guests. It only reads copies, so the metrics' thread may call it."""
        targets = {key: target.target_count for key, target in dict(self._targets).items()}
        ready = {key: sum(warm.ready for warm in list(pool)) for key, pool in dict(self._warm).items()}
        return [
            PoolReport(key=key, target_count=targets.get(key, 0), ready=ready.get(key, 0))
            for key in {*targets, *ready}
        ]

    def reports(self) -> list[PoolReport]:
        now = time.monotonic()
        demand = self.demand.weights(now)
        histories = self.demand.histories(now, all_keys=self.reports_all_history)
        targets, failures = self._targets, self._backoff.recent(now)
        reports = []
        for key in dict.fromkeys((*targets, *self._warm, *failures, *histories)):
            states = [warm.ready for warm in self._warm.get(key, ())]
            failure = failures.get(key)
            reports.append(
                PoolReport(
                    key=key,
                    target_count=targets[key].target_count if key in targets else 0,
                    ready=states.count(True),
                    booting=states.count(False),
                    demand_by_client=demand.get(key, {}),
                    history={
                        client_id: [round(count, 4) for count in counts]
                        for client_id, counts in histories.get(key, {}).items()
                    },
                    boot_seconds=self._boot_seconds.get(key),
                    failing=failure is not None and failure.failing(now),
                    failed_warmup=failure.warmup_digest if failure else None,
                    last_error=failure.reason if failure else None,
                )
            )
        return reports

    def _converge_in(self, seconds: float) -> None:
        if self._timer is None or seconds < self._timer_delay:
            if self._timer is not None:
                self._timer.cancel()
            self._timer = asyncio.get_running_loop().call_later(seconds, self._converge)
            self._timer_delay = seconds

    def _converge(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        now = time.monotonic()
        for key, target in self._targets.items():
            self._drop_outdated(key, target.warmup, self._origins.get(key))
            if now >= self._next_image_check.get(key, 0) and not self._backoff.pausing(key, now):
                self._next_image_check[key] = math.inf
                self._tasks.spawn(self._check_image(target), detached=True)
        self._drop_surplus(now)
        self._start_boots(now)
        # Pauses run out with no word from the controller, which may be down.
        if self._goals.surplus() or any(self._goals.deficit(key) > 0 for key in self._targets):
            self._converge_in(_RECHECK_SECONDS)

    def _drop_surplus(self, now: float) -> None:
        deadlines = self._goals.surplus_deadlines(now)
        # A failing key has its share back for each new trial. Others keep their guests until it has passed.
        if any(key in self._backoff and self._goals.deficit(key) > 0 for key in self._targets):
            return
        for key, deadline in deadlines.items():
            while now >= deadline and self._goals.deficit(key) < 0:
                self._evict([key])

    def _start_boots(self, now: float) -> None:
        booting = sum(not warm.ready for pool in self._warm.values() for warm in pool)
        wanted = [
            key for key in self._targets if key in self._origins and not self._backoff.pausing(key, now)
        ]
        while booting < self._settings.concurrent_boots:
            wanted = [key for key in wanted if self._wants_boot(key)]
            if not wanted:
                break
            key = self._goals.next_to_boot(wanted)
            if self._has_spare_capacity(key):
                self._boot_warm(key)
                booting += 1
            else:
                wanted.remove(key)
                # A trial cannot wait, since no surplus expires until it has passed.
                if (self._goals.may_replace(key) or key in self._backoff) and not self._guests.dying:
                    self._evict(self._goals.surplus())

    def _wants_boot(self, key: PoolKey) -> bool:
        """Whether to boot another guest of this key. One that has been failing gets one trial at a time."""
        on_trial = key in self._backoff and any(not warm.ready for warm in self._warm.get(key, ()))
        return self._goals.deficit(key) > 0 and not on_trial and key.virtualization not in self._crowded

    def _has_spare_capacity(self, key: PoolKey) -> bool:
        warm = [warm.guest.usage for pool in self._warm.values() for warm in pool]
        if self._settings.max_warm_guests is not None and len(warm) >= self._settings.max_warm_guests:
            return False
        usage = self._guests.sizing(key.virtualization).usage(key.cpu, None)
        return self._capacity.can_spare(usage, reduce(Usage.plus, warm, Usage()))

    async def _check_ahead(self, key: PoolKey) -> None:
        """Start the liveness check of the next guest in line, so that it overlaps the image's look-up."""
        if warm := next((warm for warm in self._warm.get(key, ()) if warm.ready), None):
            self._liveness(warm)
            await asyncio.sleep(0)  # which sends the question

    def _liveness(self, warm: _WarmGuest) -> asyncio.Task[bool]:
        if warm.check is None or time.monotonic() - warm.check[0] > _CHECK_FRESH_SECONDS:
            warm.check = time.monotonic(), self._tasks.spawn(warm.guest.ssh.responds(_LIVENESS_SECONDS))
        return warm.check[1]

    async def _check_image(self, target: Target) -> None:
        try:
            origin = await self._images.resolve(target.key, NOBODY)
        except ApiError as error:
            self._origins.pop(target.key, None)
            self._note_failure(target.key, target.warmup, error)
        else:
            if target.key in self._targets and self._origins.get(target.key) != origin:
                self._origins[target.key] = origin
                self._converge()
        finally:
            if target.key in self._next_image_check:
                self._next_image_check[target.key] = time.monotonic() + _IMAGE_CHECK_SECONDS

    async def _boot_cold(self, source: FreshImage, origin: ResolvedImage) -> Guest:
        key, warmup = source.key, source.warmup
        guest = self._guests.new(key, origin, source.memory_mib, source.claims)
        # A size that one client chose badly says nothing about the key.
        typical = source.memory_mib is None and not source.claims
        try:
            await self.take_capacity(guest)
            boot = self._boot_timed if typical else self._guests.boot_fresh
            await boot(guest, warmup)
        except BaseException as error:
            self._guests.discard(guest)
            if isinstance(error, ApiError) and error.code != "no_capacity" and typical:
                self._note_failure(key, warmup, error)
            raise
        self._backoff.clear(key)
        return guest

    async def _boot_timed(self, guest: Guest, warmup: Warmup) -> None:
        key, began = guest.spec.key, time.monotonic()
        await self._guests.boot_fresh(guest, warmup)
        seconds = time.monotonic() - began
        average = self._boot_seconds.get(key, seconds)
        self._boot_seconds[key] = round(average + (seconds - average) * _NEWEST_BOOT_WEIGHT, 4)

    def _boot_warm(self, key: PoolKey) -> None:
        guest, warmup = self._guests.new(key, self._origins[key]), self._targets[key].warmup
        self._capacity.hold(guest.spec.guest_id, guest.usage)
        warm = _WarmGuest(guest, warmup, self._make_warm(self._boot_timed, guest, warmup))
        warm.supervisor = self._tasks.keep_running("warm_guest", lambda: self._supervise(warm))
        self._warm.setdefault(key, []).append(warm)

    def _make_warm(
        self, make_ready: Callable[[Guest, Warmup], Awaitable[None]], guest: Guest, warmup: Warmup
    ) -> asyncio.Task[None]:
        async def steps() -> None:
            await make_ready(guest, warmup)
            await guest.supervisor.warm_up()

        return self._tasks.spawn(steps(), detached=True)

    async def _supervise(self, warm: _WarmGuest) -> None:
        """Supervise a guest while it is in the pool: mark it ready, and warm it up again if it disconnects."""
        guest, key = warm.guest, warm.guest.spec.key
        while True:
            try:
                await asyncio.shield(warm.readying)
            except Exception as error:
                self._remove(warm)
                self._discard(warm)
                return self._note_failure(key, warm.warmup, as_api_error(error))
            self._backoff.clear(key)
            self._mark(warm, ready=True)
            await guest.ssh.until_lost()
            self._metrics.ssh_dropped(key)
            warm.readying = self._make_warm(self._guests.make_ready, guest, warm.warmup)
            self._mark(warm, ready=False)

    def _mark(self, warm: _WarmGuest, *, ready: bool) -> None:
        warm.ready, warm.check = ready, None
        self._on_change()
        self._converge()

    def _take(self, key: PoolKey) -> _WarmGuest | None:
        """A ready guest, or else the one that has been booting for longest."""
        warm = max(self._warm.get(key, ()), key=lambda warm: warm.ready, default=None)
        if warm is not None:
            self._remove(warm)
            plenty = sum(other.ready for other in self._warm.get(key, ())) > self._goals.deficit(key)
            self._converge_in(_UNHURRIED_SECONDS if plenty else _REFILL_DELAY_SECONDS)
        return warm

    def _drop_outdated(self, key: PoolKey, warmup: Warmup, origin: ResolvedImage | None) -> None:
        if origin is not None and key in self._origins:
            self._origins[key] = origin
        for warm in list(self._warm.get(key, ())):
            moved = origin is not None and origin.version != warm.guest.spec.image_version
            if warm.warmup.script != warmup.script or moved:
                self._remove(warm)
                self._discard(warm)

    def _evict(self, keys: Iterable[PoolKey]) -> bool:
        """Give up the guest that will be missed least, and one that is not yet ready if its key has any."""
        key = self._goals.least_missed(keys)
        if key is None:
            return False
        warm = min(reversed(self._warm[key]), key=lambda warm: warm.ready)
        self._remove(warm)
        self._discard(warm)
        return True

    def _remove(self, warm: _WarmGuest) -> None:
        key = warm.guest.spec.key
        self._warm[key].remove(warm)
        if not self._warm[key]:
            del self._warm[key]
        warm.supervisor.cancel()  # even from within it, where marking a guest ready can drop that guest
        self._on_change()

    def _discard(self, warm: _WarmGuest) -> None:
        warm.readying.cancel()
        destroying = self._guests.discard(warm.guest, after=warm.readying)
        destroying.add_done_callback(lambda _: self.converge_soon())

    def _note_failure(self, key: PoolKey, warmup: Warmup, error: ApiError) -> None:
        self._backoff.fail(key, self._count_failure(key, error), warmup.digest, time.monotonic())
        self._on_change()
        self.converge_soon()

    def _count_failure(self, key: PoolKey, error: ApiError) -> str:
        """Log and count a failure, and return its reason as the operator is to see it."""
        reason = error.for_operator if isinstance(error, WarmupError) else error.message
        self._metrics.warmup_failed(key, error.code)
        log.warning("guest_not_ready", **key._asdict(), reason=reason)
        return reason[:_LONGEST_REASON_CHARS]
