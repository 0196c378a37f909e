from contextlib import AsyncExitStack

import pytest

from tests.contract.driver import Bench
from tests.harness.stand_ins.stand_in import StandIn
from traforetto.worker.drivers.catalog import DriverSettings


@pytest.fixture
def vetu(tmp_path):
    with StandIn("vetu", tmp_path / "vetu") as tool:
        yield tool


@pytest.fixture
def tart(tmp_path):
    with StandIn("tart", tmp_path / "tart") as tool:
        yield tool


@pytest.fixture
async def bench_on(tmp_path):
    """Makes a driver for a stand-in, with the images that it has by then."""
    async with AsyncExitStack() as stack:

        def make(tool, **settings):
            bench = Bench(tool.name, DriverSettings(**tool.driver_settings(**settings)), tmp_path / "state")
            stack.push_async_callback(lambda: bench.driver.close())
            return bench

        yield make
