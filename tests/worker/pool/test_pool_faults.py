"""The pool in this process, over real guests whose driver changes its image or fails on request."""

import asyncio
import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import pytest

from traforetto.common.protocol.pools import PoolKey, Target
from traforetto.common.tasks import Tasks
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.warmup.scripts import STOCK_WARMUP
from traforetto.worker.drivers.process import ProcessDriver
from traforetto.worker.errors import DriverError
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.settings import HostSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.sources import FreshImage

GOOD, OTHER, BROKEN = (PoolKey("process", image, 1) for image in ("good", "other", "broken"))


class FickleDriver(ProcessDriver):
    def __init__(self, folder):
        super().__init__(folder)
        self.version = "old"
        self.started = []
        self.refused_at = []

    async def resolve(self, image, permit):
        return self.version

    async def start(self, spec):
        if spec.key == BROKEN:
            self.refused_at.append(time.monotonic())
            raise DriverError("it will not boot")
        self.started.append(spec)
        await super().start(spec)


@pytest.fixture
def driver(tmp_path):
    return FickleDriver(tmp_path / "process")


@pytest.fixture
async def pool(driver, tmp_path):
    """It has four cores and no controller."""
    settings = HostSettings(cpu_cores=4, memory_mib=2048, concurrent_boots=2)
    tasks, telemetry = Tasks(), Telemetry("worker", "development", "w")
    with closing(WorkerStore(tmp_path)) as store, closing(telemetry):
        supply = GuestSupply(
            settings, tmp_path, {"process": driver}, store, tasks, WorkerMetrics(telemetry), lambda: None
        )
        yield supply.pool
        supply.pool.empty()
        await asyncio.gather(*map(supply.guests.discard, list(supply.guests.known.values())))
        await tasks.close()
        await driver.close()


def want(pool, counts, **terms):
    script, seconds = STOCK_WARMUP
    pool.set_targets(
        Target(
            **key._asdict(),
            target_count=count,
            warmup_script=script,
            warmup_timeout_seconds=seconds,
            **{"urgent_count": count} | terms,
        )
        for key, count in counts.items()
    )


def ready(pool):
    return sum(report.ready for report in pool.reports())


async def until(check):
    async with asyncio.timeout(60):
        while not check():
            await asyncio.sleep(0.05)


async def test_a_create_straight_after_the_image_changed_gets_the_new_version(pool, driver):
    want(pool, {GOOD: 2})
    await until(lambda: ready(pool) == 2)
    driver.version = "new"
    guest, _ = await pool.acquire(FreshImage(GOOD, STOCK_WARMUP), "alice")
    assert guest.spec.image_version == "new"


async def test_guests_of_an_old_image_are_replaced_with_no_create(pool, driver):
    want(pool, {GOOD: 2})
    await until(lambda: ready(pool) == 2)
    driver.version = "new"
    await until(lambda: want(pool, {GOOD: 2}) or (len(driver.started) == 4 and ready(pool) == 2))
    guest, start_type = await pool.acquire(FreshImage(GOOD, STOCK_WARMUP), "alice")
    assert (guest.spec.image_version, start_type) == ("new", "warm")


async def test_a_failing_key_is_tried_one_guest_at_a_time_at_growing_intervals(pool, driver):
    want(pool, {BROKEN: 4})
    await until(lambda: len(driver.refused_at) >= 5)
    trials = driver.refused_at[1:5]  # the first round is two boots at once
    assert all(
        later - earlier >= pause
        for (earlier, later), pause in zip(pairwise(trials), (0.5, 1, 2), strict=True)
    )
    assert "it will not boot" in pool.reports()[0].last_error


async def test_a_failing_keys_trials_cost_the_others_no_guests_where_there_is_room(pool, driver):
    want(pool, {GOOD: 2, BROKEN: 1})
    await until(lambda: ready(pool) == 2 and driver.refused_at)
    want(pool, {GOOD: 1, BROKEN: 3})
    surplus_since = time.monotonic()
    await until(lambda: driver.refused_at[-1] > surplus_since + 3.1)
    assert ready(pool) == 2
    want(pool, {GOOD: 1})
    assert ready(pool) == 1


async def test_a_guest_that_is_dropped_the_moment_it_is_ready_is_followed_no_further(pool, driver):
    def keepers():
        return [task for task in asyncio.all_tasks() if task.get_name() == "warm_guest"]

    want(pool, {GOOD: 1})
    async with asyncio.timeout(60):
        while not keepers():
            await asyncio.sleep(0)
    [keeper] = keepers()
    driver.version = "new"
    # The pool first acts on this when the guest is ready.
    pool._origins[GOOD] = replace(pool._origins[GOOD], version="new")
    await until(keeper.done)
    assert keeper.cancelled()
    await until(lambda: len(driver.started) == 2 and ready(pool) == 1)


def held(pool):
    return {report.key: report.ready + report.booting for report in pool.reports()}


async def test_a_kept_surplus_gives_way_to_an_urgent_target_and_a_request_but_not_to_a_small_change(
    pool, driver
):
    want(pool, {GOOD: 4})
    await until(lambda: ready(pool) == 4)
    want(pool, {GOOD: 0, OTHER: 4}, urgent_count=1, keep_seconds=600)
    await until(lambda: held(pool) == {GOOD: 3, OTHER: 1} and ready(pool) == 4)
    want(pool, {GOOD: 0, OTHER: 4}, urgent_count=1, keep_seconds=600)
    assert (held(pool), len(driver.started)) == ({GOOD: 3, OTHER: 1}, 5)
    _, start_type = await pool.acquire(FreshImage(GOOD._replace(cpu=2), STOCK_WARMUP), "alice")
    assert (start_type, held(pool)) == ("cold", {GOOD: 1, OTHER: 1})
    assert (await pool.acquire(FreshImage(GOOD, STOCK_WARMUP), "alice"))[1] == "warm"


async def test_a_kept_surplus_goes_in_the_end_with_no_word_from_the_controller(pool):
    want(pool, {GOOD: 2})
    await until(lambda: ready(pool) == 2)
    began = time.monotonic()
    want(pool, {GOOD: 1}, keep_seconds=4)
    await until(lambda: ready(pool) == 1)
    assert time.monotonic() - began >= 4


async def test_a_keys_boot_time_is_measured_with_its_script(pool):
    await pool.acquire(FreshImage(GOOD, STOCK_WARMUP._replace(script="sleep 0.3")), "alice")
    pool.demand.record("alice", GOOD, time.monotonic())
    [report] = pool.reports()
    assert report.boot_seconds >= 0.3 and list(report.history) == ["alice"]
