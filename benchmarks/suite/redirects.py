"""The rate at which the controller redirects."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.suite.results import Row
from benchmarks.suite.rig import deployed
from tests.harness.api import token
from tests.harness.cluster import free_port
from tests.telemetry.receivers import running

_ROUNDS = 5


def _rate(url: str) -> float:
    command = ["wrk", "-t1", "-c32", "-d2s", "-H", f"Authorization: Bearer {token()}", url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rate = re.search(r"Requests/sec:\s+([\d.]+)", report)
    if rate is None or "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"wrk met errors:\n{report}")
    return float(rate[1])


def redirects() -> Iterator[Row]:
    port = free_port()
    bare_server = [
        *(sys.executable, "-m", "uvicorn", "bare_redirect:app", f"--app-dir={Path(__file__).parent}"),
        *(f"--port={port}", "--loop=uvloop", "--http=httptools", "--lifespan=off"),
        *("--no-access-log", "--no-proxy-headers", "--no-server-header"),
    ]
    ours, bare = [], []
    with (
        deployed(1, 0) as rig,
        rig.create() as box,
        running(bare_server, port, rig.cluster.folder / "bare.log"),
    ):
        for _ in range(_ROUNDS):
            ours.append(_rate(f"{rig.cluster.url}/sandboxes/{box.id}"))
            bare.append(_rate(f"http://127.0.0.1:{port}/sandboxes/{box.id}"))
    yield Row("Redirects with a handoff", "a second", ours, "A bare ASGI 307", bare, at_least=0.4)
