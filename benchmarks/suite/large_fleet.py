"""The `placement` and `heartbeats` benchmarks: a controller with 1,000 workers that are nothing but their reports."""

import asyncio
import tempfile
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, closing
from pathlib import Path
from time import perf_counter

import psutil

from benchmarks.suite.quiet_worker import QuietWorker
from benchmarks.suite.results import MIB, Row
from tests.controller.reports import HOST, Reporter, fleet_with, pool
from tests.harness.cluster import Cluster
from traforetto.common.http.serving.server import raise_open_file_limit
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.common.tasks import Tasks
from traforetto.worker.fleet.roster import RosterCopy
from traforetto.worker.storage.database import WorkerStore

_ROUNDS = 5
_PLACEMENTS = 500
_HEARTBEAT_SECONDS = 2
_SETTLING_ROUNDS = 5
_MEASURED_ROUNDS = 10


def _placements(workers: int) -> list[float]:
    fleet, samples = fleet_with(), []
    for number in range(workers):
        Reporter(fleet, f"worker-{number}", cores=64, pools=[pool(ready=32)])
    demand = PlacementRequest(client_id="alice", **HOST._asdict())
    for _ in range(_PLACEMENTS):
        began = perf_counter()
        fleet.place(demand, 0)
        samples.append((perf_counter() - began) * 1e6)
    return samples


def placement() -> Iterator[Row]:
    many: list[float] = []
    few: list[float] = []
    for _ in range(_ROUNDS):
        many += _placements(1000)
        few += _placements(10)
    yield Row("Placement among 1,000 workers", "µs", many, "Among 10", few, at_most=2)


async def _controller_under(count: int) -> tuple[float, float]:
    """Measure the controller's percent of a core and its MiB, while `count` workers report on time."""
    raise_open_file_limit()
    async with AsyncExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory())
        cluster = stack.enter_context(Cluster(directory, heartbeat_seconds=_HEARTBEAT_SECONDS))
        address = cluster.url.removeprefix("http://")
        store = stack.enter_context(closing(WorkerStore(Path(directory, "state"))))
        roster = RosterCopy(store, tasks := Tasks(), lambda: None)  # one copy, which they all share
        stack.push_async_callback(tasks.close)
        workers = [stack.enter_context(closing(QuietWorker(n, address, roster))) for n in range(count)]
        controller = psutil.Process(cluster.controller.wait_until_serving().process.pid)
        await _report_on_time(workers, _SETTLING_ROUNDS)
        controller.cpu_percent()
        if await _report_on_time(workers, _MEASURED_ROUNDS) > 1.02 * _MEASURED_ROUNDS * _HEARTBEAT_SECONDS:
            raise RuntimeError("the reports fell behind; run this on a quieter machine")
        return controller.cpu_percent(), controller.memory_info().rss / MIB


async def _report_on_time(workers: list[QuietWorker], rounds: int) -> float:
    """Send rounds of evenly spaced heartbeats. Returns the seconds that it took."""
    began = perf_counter()
    for beat, worker in enumerate(workers * rounds, 1):
        await worker.beat()
        time.sleep(max(began + beat * _HEARTBEAT_SECONDS / len(workers) - perf_counter(), 0))
    return perf_counter() - began


def heartbeats() -> Iterator[Row]:
    many, few = asyncio.run(_controller_under(1000)), asyncio.run(_controller_under(100))
    yield Row(
        "The controller's CPU with 1,000 quiet workers", "%", [many[0]], "One core", [100], at_most=1 / 3
    )
    for column, (name, unit) in enumerate((("CPU", "%"), ("memory", "MiB"))):
        yield Row(
            f"The controller's {name} with 1,000 workers", unit, [many[column]], "With 100", [few[column]]
        )
