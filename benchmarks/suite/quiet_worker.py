"""A simulated worker for the `heartbeats` benchmark. It has no guests, but the real code builds its reports."""

import math
import random
import time
from http.client import HTTPConnection
from types import SimpleNamespace
from typing import Any, cast

import httpx

from tests.controller.reports import HOST, offer
from tests.harness.api import SECRET
from traforetto.common.api.ids import new_sandbox_id, worker_id_for
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.protocol.capacity import Sizing, Usage
from traforetto.common.protocol.heartbeats import DiskReport, SandboxReport
from traforetto.common.protocol.pools import PoolKey, Target
from traforetto.common.settings import ServiceSettings
from traforetto.warmup.demand import WINDOW_SECONDS, ClientDemand
from traforetto.worker.fleet.controller_client import ControllerClient
from traforetto.worker.fleet.report import Reporter
from traforetto.worker.fleet.roster import RosterCopy
from traforetto.worker.pool.backoff import Backoff
from traforetto.worker.pool.warm_pool import WarmPool

_SETTINGS = ServiceSettings(jwt_secret=SECRET)
_HEADERS = dict(httpx.Client().headers)
_CREATES_OF_EACH_IMAGE = 6


class _Pool(WarmPool):
    """A warm pool whose guests boot at once."""

    def __init__(self, keys: list[PoolKey], chance: random.Random) -> None:
        self.demand, self.reports_all_history, self._backoff = ClientDemand(), False, Backoff()
        self._targets, self._boot_seconds = {}, {key: chance.uniform(0.04, 0.06) for key in keys}
        self._hold(dict.fromkeys(keys, 1))
        now = time.monotonic()
        creates = [(now - chance.uniform(0, WINDOW_SECONDS), key) for key in keys * _CREATES_OF_EACH_IMAGE]
        for moment, key in sorted(creates):
            self.demand.record("alice", key, moment)

    def obey(self, targets: list[Target]) -> None:
        self._targets = {target.key: target for target in targets}
        self._hold({target.key: target.target_count for target in targets})

    def _hold(self, counts: dict[PoolKey, int]) -> None:
        ready: Any = SimpleNamespace(ready=True)
        self._warm = {key: [ready] * count for key, count in counts.items() if count}


class _Http:
    """A light stand-in for httpx, which would take a core for 500 requests a second."""

    def __init__(self, address: str) -> None:
        self.connection = HTTPConnection(address)

    async def post(self, url: str, content: str, headers: dict[str, str]) -> httpx.Response:
        self.connection.request("POST", url, content.encode(), _HEADERS | headers)
        response = self.connection.getresponse()
        return httpx.Response(response.status, content=response.read())


class QuietWorker:
    """A worker of 16 cores, with 8 sandboxes and a warm guest each of 8 images out of the fleet's 200.

    Its creates lie in the past hour, so its demand decays, and now and then one of them leaves the window.
    """

    def __init__(self, number: int, address: str, roster: RosterCopy) -> None:
        name = f"worker-{number}"
        keys = [HOST._replace(image=f"image-{(number + 25 * slot) % 200}") for slot in range(8)]
        ids = [new_sandbox_id(worker_id_for(name)) for _ in range(8)]
        sandboxes = [SandboxReport(sandbox_id=one, client_id="alice", cpu=1) for one in ids]
        self._pool, self._http = _Pool(keys, random.Random(number)), _Http(address)
        part: Any = SimpleNamespace
        total, disk = (
            Usage(16, 16 * 512, 16),
            part(report=lambda: DiskReport(total_mib=100_000, used_mib=4000)),
        )
        supply = part(
            capacity=part(total=total, leased=Usage(8, 8 * 512, 8), allocated=total, disk=disk),
            pool=self._pool,
            guests=part(sizing=lambda name: Sizing(512)),
            images=part(cached=lambda name: [key.image for key in keys]),
            saved=part(sharing=None, clients=(), apply_changes=lambda superseded, deleted: None),
            volumes=part(store=part(id=name, shared=False), clients=()),
            changed_inventories=set(),
        )
        self._reporter = Reporter(
            part(hostname=name, max_warm_guests=None, secrets=_SETTINGS.secrets),
            "http://127.0.0.1:1",
            part(instance_id=name, ticket_salt="00" * 16),
            {"container": offer()},
            supply,
            part(reports=sandboxes.copy),
        )
        auth = Authenticator(_SETTINGS, worker_id_for(name))
        self._controller = ControllerClient("", auth, cast(httpx.AsyncClient, self._http))
        self._roster = roster

    async def beat(self) -> None:
        reply = await self._controller.send_heartbeat(self._reporter.report(self._roster.report(math.inf)))
        self._roster.apply(reply.roster)
        self._reporter.inventories.apply(reply)
        self._pool.obey(reply.targets)

    def close(self) -> None:
        self._http.connection.close()
