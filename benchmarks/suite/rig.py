"""The product as it is deployed: separate processes, production auth, and telemetry sent to a collector."""

import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from tests.harness.api import SECRET
from tests.harness.cluster import Cluster, Service
from tests.harness.waiting import eventually
from tests.telemetry.receivers import collector
from traforetto import Client, Sandbox

COMMAND = "echo hi"
_SETTLE_SECONDS = 0.1


@dataclass
class Rig:
    cluster: Cluster
    worker: Service
    client: Client

    def create(self, **options: Any) -> Sandbox:
        return Sandbox.create(client=self.client, **options)

    def wait_for_pool(self, count: int) -> None:
        """And for the work that filling it set off to end."""
        eventually(lambda: self.cluster.warm() >= count and not self.cluster.warm("booting"), 300)
        time.sleep(_SETTLE_SECONDS)

    @property
    def worker_process(self) -> psutil.Process:
        return psutil.Process(self.worker.process.pid)


def say_hi(box: Sandbox) -> None:
    if box.run(COMMAND).stdout != "hi\n":
        raise RuntimeError("the command gave the wrong output")


@contextmanager
def deployed(
    room: int,
    warm: int,
    virtualization: str = "container",
    env: Mapping[str, str] | None = None,
    worker_env: Mapping[str, str] | None = None,
    image: str | None = None,
    **worker_settings: object,
) -> Iterator[Rig]:
    image = image or ("host" if virtualization == "container" else "debian")
    config = f'[[pool]]\nimage = "{image}"\nmin_count = {warm}\n'
    with tempfile.TemporaryDirectory() as folder, collector(Path(folder)) as (variables, _):
        env = {
            **(env or {}),
            **{name: variables[name] for name in ("OTEL_EXPORTER_OTLP_ENDPOINT", "no_proxy")},
        }
        settings = {"heartbeat_seconds": 2, "default_virtualization": virtualization}
        with Cluster(folder, config=config, env=env, **settings) as cluster:
            sizes = {"cpu_cores": room, "memory_mib": room * 1024, "max_warm_guests": warm}
            worker = cluster.add_worker(drivers=virtualization, env=worker_env, **sizes | worker_settings)
            rig = Rig(cluster, worker, Client(cluster.url, jwt_secret=SECRET, client_id="alice"))
            cluster.wait_until_settled()
            rig.wait_for_pool(warm)
            yield rig
