"""Builds the worker's components and its ASGI app, and wires them together."""

from collections.abc import Mapping

import httpx
from starlette.routing import BaseRoute

from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.limits import MIB
from traforetto.common.api.operations import operations_of
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Scope
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.auth.replay import ReplayGuard
from traforetto.common.auth.sealing import fleet_sealer
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.http.edge import build_app
from traforetto.common.http.public_routes import PublicRoutes, Status
from traforetto.common.http.routing import Router
from traforetto.common.protocol.heartbeats import HeartbeatReply, Offer
from traforetto.common.tasks import Tasks
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.worker.drivers.base import Driver
from traforetto.worker.exec.history import OutputLimits
from traforetto.worker.exec.registry import ExecServices
from traforetto.worker.fleet.admission import Admission
from traforetto.worker.fleet.controller_client import ControllerClient
from traforetto.worker.fleet.heartbeat import Heartbeats
from traforetto.worker.fleet.name_claims import NameClaims
from traforetto.worker.fleet.report import Reporter
from traforetto.worker.fleet.roster import RosterCopy
from traforetto.worker.metrics import WorkerMetrics
from traforetto.worker.operations.execs import ExecOperations
from traforetto.worker.operations.gate import WorkerGate
from traforetto.worker.operations.guest import GuestOperations
from traforetto.worker.operations.interpreters import InterpreterOperations
from traforetto.worker.operations.network import NetworkOperations
from traforetto.worker.operations.sandboxes import SandboxOperations
from traforetto.worker.operations.storage import StorageOperations
from traforetto.worker.pool.disk_watch import file_system_of
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.ports.wireguard.peers import Peers
from traforetto.worker.preview_site import PreviewSite
from traforetto.worker.routes.exec_socket import ExecSocketRoute
from traforetto.worker.routes.execs import ExecRoutes
from traforetto.worker.routes.files import FileRoutes
from traforetto.worker.routes.fleet import FleetRoutes
from traforetto.worker.routes.ports import PortRoutes
from traforetto.worker.routes.previews import PreviewHosts
from traforetto.worker.routes.sandboxes import SandboxRoutes
from traforetto.worker.sandboxes.outbox import Outbox
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.sandbox import SandboxServices
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import LEAST_FREE_BYTES, LEAST_FREE_INODES

_LOW_FREE_BYTES = 1024 * MIB


class WorkerComponents:
    """All of a worker's parts. Building this starts nothing."""

    def __init__(
        self,
        settings: WorkerSettings,
        url: str,
        store: WorkerStore,
        drivers: Mapping[str, Driver],
        offers: Mapping[str, Offer],
        http: httpx.AsyncClient,
    ) -> None:
        self._settings, self._url, self._id = settings, url, worker_id_for(settings.hostname)
        self.external_drivers = {
            name: drivers[name] for name in offers if drivers[name].capabilities.externally_scheduled
        }
        self.auth = Authenticator(settings, self._id)
        self.telemetry = Telemetry("worker", self.auth.mode, self._id)
        self.tasks, self._metrics, self._budgets = Tasks(), WorkerMetrics(self.telemetry), Budgets()
        self._guard = OriginGuard(settings.host, [url, settings.controller, *settings.allowed_origins])
        outbox, controller = Outbox(store), ControllerClient(settings.controller, self.auth, http)

        self.supply = GuestSupply(
            settings, settings.state_dir, drivers, store, self.tasks, self._metrics, outbox.changed
        )
        output_limits = OutputLimits(settings.exec_output_mib * MIB, settings.sandbox_output_mib * MIB)
        execs = ExecServices(store, self.tasks, self._metrics, settings.max_concurrent_execs, output_limits)
        services = SandboxServices(
            worker_id=self._id,
            worker_url=url,
            settings=settings,
            preview_site=PreviewSite.of_worker(settings.preview_url, url),
            store=store,
            supply=self.supply,
            events=outbox,
            budgets=self._budgets,
            tasks=self.tasks,
            metrics=self._metrics,
            execs=execs,
        )
        self.sandboxes = SandboxRegistry(services)
        self.peers = Peers(settings, url, self.tasks)
        reporter = Reporter(settings, url, store, offers, self.supply, self.sandboxes)
        roster = RosterCopy(store, self.tasks, outbox.changed)
        self.heartbeats = Heartbeats(
            controller, reporter, roster, outbox, store, settings.heartbeat_seconds, self._apply_reply
        )
        sealer = fleet_sealer(self.auth.secrets, store.ticket_salt)
        used_tickets = ReplayGuard(settings.replay_cache_size)
        admission = Admission(
            self._id, sealer, used_tickets, controller, self.heartbeats, outbox, self.sandboxes
        )

        capacity, pool = self.supply.capacity, self.supply.pool
        self._metrics.watch(capacity.total, lambda: capacity.allocated, capacity.disk.totals, pool.counts)
        guard = None if self.auth.production else self._guard
        self.routes = self._routes(admission, controller)
        api = build_app(self.routes, self.telemetry, guard, self._metrics.refused, _is_guest_page)
        self.app = PreviewHosts(api, self.sandboxes.previews)

    def _routes(self, admission: Admission, controller: ControllerClient) -> list[BaseRoute]:
        settings, auth, sandboxes, tasks = self._settings, self.auth, self.sandboxes, self.tasks
        gate, disk_watch = WorkerGate(self._budgets, sandboxes), self.supply.guests.disk_watch
        leases = SandboxOperations(auth, sandboxes, admission, self.heartbeats, disk_watch, tasks)
        execs, guest = ExecOperations(sandboxes), GuestOperations(sandboxes, self._metrics)
        ports = PortRoutes(settings, self._id, self._url, auth, gate, guest, sandboxes.previews, tasks)
        claims = NameClaims(self._id, controller, self.heartbeats)
        storage = StorageOperations(settings, sandboxes, self.supply, claims, self.heartbeats)
        fleet = FleetRoutes(admission, self.heartbeats, sandboxes, storage)
        network = NetworkOperations(sandboxes, self.peers)
        handlers = [
            SandboxRoutes(auth, leases),
            ExecRoutes(execs, settings.state_dir, self.supply.capacity.disk),
            ExecSocketRoute(guest),
            FileRoutes(guest),
            ports,
            fleet,
            PublicRoutes(auth, self.telemetry, self._health, lambda: self.heartbeats.version_error),
        ]
        router = Router(auth, gate, {Scope.PORTS: ports.identify, Scope.QUERY: fleet.identify})
        services = [leases, execs, InterpreterOperations(sandboxes), guest, network, storage]
        return router.routes(operations_of("worker"), handlers, services)

    def _apply_reply(self, reply: HeartbeatReply) -> None:
        self._guard.trust(reply.console_origins)
        self.supply.pool.reports_all_history = reply.wants_all_history
        self.supply.pool.set_targets(reply.targets)

    def _health(self) -> dict[str, Status]:
        _, free_bytes, free_inodes = file_system_of(self._settings.state_dir)
        full = free_bytes < LEAST_FREE_BYTES or free_inodes < LEAST_FREE_INODES
        low = free_bytes < _LOW_FREE_BYTES or self.supply.capacity.disk.totals().full
        return {
            "api": "ok",
            "state": "down" if full else "degraded" if low else "ok",
            "controller": "ok" if self.heartbeats.connected else "degraded",
            "warm_pool": "degraded" if self.supply.pool.is_failing() else "ok",
            **{name: "ok" if driver.is_up() else "down" for name, driver in self.external_drivers.items()},
        }


def _is_guest_page(path: str) -> bool:
    return path.startswith("/sandboxes/") and path.split("/")[3:4] == ["ports"]
