"""The controller with 1,000 workers, which are nothing but their reports."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from http.client import HTTPConnection
from time import perf_counter

import psutil

from benchmarks.suite.results import MIB, Row
from tests.controller.reports import HOST, Reporter, fleet_with, pool
from tests.harness.api import SECRET
from tests.harness.cluster import Cluster
from traforetto.common import fleet as wire
from traforetto.common.auth import Authenticator
from traforetto.common.fleet import PlacementRequest, SandboxReport, Usage
from traforetto.common.ids import new_sandbox_id, worker_id_for
from traforetto.common.settings import ServiceSettings

_ROUNDS = 5
_PLACEMENTS = 500
_HEARTBEAT_SECONDS = 2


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


def _report_of(number: int) -> wire.Heartbeat:
    """16 cores: 8 sandboxes, and a warm guest each of 8 images out of the fleet's 200."""
    name = f"worker-{number}"
    pools = [
        pool(HOST._replace(image=f"image-{(number + 25 * slot) % 200}"), target_count=1, ready=1, demand=3)
        for slot in range(8)
    ]
    ids = [new_sandbox_id(worker_id_for(name)) for _ in range(8)]
    sandboxes = [SandboxReport(sandbox_id=one, client_id="alice", cpu=1) for one in ids]
    fields = {
        "pools": pools,
        "sandboxes": sandboxes,
        "leased": Usage(8, 8 * 512, 8),
        "auth_mode": "production",
    }
    return Reporter(fleet_with(), name, cores=16, **fields).entry.report


def _controller_under(workers: int) -> tuple[float, float]:
    """Percent of a core, and MiB, while each worker reports on time."""
    settings = ServiceSettings(jwt_secret=SECRET)
    reports = [_report_of(number) for number in range(workers)]
    headers = [Authenticator(settings, worker_id_for(one.hostname)).worker_headers() for one in reports]
    with (
        tempfile.TemporaryDirectory() as folder,
        Cluster(folder, heartbeat_seconds=_HEARTBEAT_SECONDS) as cluster,
    ):
        controller = psutil.Process(cluster.controller.wait_until_serving().process.pid)
        with closing(HTTPConnection(cluster.url.removeprefix("http://"))) as connection:
            began = perf_counter()
            for beat in range(workers * 2 * _ROUNDS):
                if beat == workers * _ROUNDS:
                    controller.cpu_percent()
                time.sleep(max(began + beat * _HEARTBEAT_SECONDS / workers - perf_counter(), 0))
                report = reports[beat % workers]
                report.sequence += 1
                body = report.model_dump_json(exclude_defaults=True).encode()
                connection.request("POST", wire.HEARTBEAT_PATH, body, headers[beat % workers])
                wire.HeartbeatReply.model_validate_json(connection.getresponse().read())
        if perf_counter() - began > (2 * _ROUNDS + 1) * _HEARTBEAT_SECONDS:
            raise RuntimeError("the reports fell behind; run this on a quieter machine")
        return controller.cpu_percent(), controller.memory_info().rss / MIB


def heartbeats() -> Iterator[Row]:
    many, few = _controller_under(1000), _controller_under(100)
    for column, (name, unit) in enumerate((("CPU", "%"), ("memory", "MiB"))):
        yield Row(
            f"The controller's {name} with 1,000 workers", unit, [many[column]], "With 100", [few[column]]
        )
