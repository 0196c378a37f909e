"""Builds the heartbeat that describes this worker: its capacity, drivers, warm pools, sandboxes and storage."""

import time
from collections.abc import Mapping
from itertools import count

from traforetto.common.api.ids import new_id
from traforetto.common.protocol.heartbeats import PROTOCOL_VERSION, Heartbeat, Offer
from traforetto.common.protocol.inventories import Stores
from traforetto.common.protocol.roster import RosterReport
from traforetto.worker.fleet.inventory import InventoryReporter
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.store import WorkerStore
from traforetto.worker.settings import WorkerSettings


class Reporter:
    def __init__(
        self,
        settings: WorkerSettings,
        url: str,
        store: WorkerStore,
        offers: Mapping[str, Offer],
        supply: GuestSupply,
        sandboxes: SandboxRegistry,
    ) -> None:
        self.boot_id = new_id("boot")
        self.inventories = InventoryReporter(supply)
        self._settings = settings
        self._url = url
        self._store = store
        self._offers = offers
        self._supply = supply
        self._sandboxes = sandboxes
        self._production = bool(settings.secrets())
        self._sequence = count(1)

    def report(self, roster: RosterReport) -> Heartbeat:
        capacity, pool = self._supply.capacity, self._supply.pool
        now, volumes = time.monotonic(), self._supply.volumes.store
        has_registry = self._supply.saved.sharing is not None
        return Heartbeat(
            protocol=PROTOCOL_VERSION,
            hostname=self._settings.hostname,
            url=self._url,
            instance_id=self._store.instance_id,
            boot_id=self.boot_id,
            sequence=next(self._sequence),
            clock=now,
            ticket_salt=self._store.ticket_salt,
            auth_mode="production" if self._production else "development",
            total=capacity.total,
            leased=capacity.leased,
            allocated=capacity.allocated,
            max_warm=self._settings.max_warm_guests,
            disk=capacity.disk.report(),
            offers={name: self._offer(name) for name in self._offers},
            pools=pool.reports(),
            history_seconds=pool.demand.history_seconds(now),
            sandboxes=self._sandboxes.reports(),
            stores=Stores(registry=has_registry, volumes=volumes.id, shared_volumes=volumes.shared),
            inventories=self.inventories.to_report(),
            all_inventories=self.inventories.reports_all,
            roster=roster,
        )

    def _offer(self, name: str) -> Offer:
        mib_per_cpu, overcommit = self._supply.guests.sizing(name)
        cached = self._supply.images.cached(name)
        return self._offers[name].model_copy(
            update={"cached_images": cached, "mib_per_cpu": mib_per_cpu, "memory_overcommit": overcommit}
        )
