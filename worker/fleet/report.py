"""Builds the heartbeat that describes this worker: its capacity, drivers, warm pools, sandboxes and storage."""

import asyncio
import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count

from traforetto.common.api.ids import new_id
from traforetto.common.protocol.heartbeats import PROTOCOL_VERSION, Heartbeat, HeartbeatReply, Offer
from traforetto.common.protocol.inventories import SaveRequest, StorageInventory, Stores
from traforetto.common.protocol.roster import RosterReport
from traforetto.worker.pool.supply import GuestSupply
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.settings import WorkerSettings
from traforetto.worker.storage.database import WorkerStore


@dataclass(eq=False, repr=False)
class Reporter:
    _settings: WorkerSettings
    _url: str
    _store: WorkerStore
    _offers: Mapping[str, Offer]
    _supply: GuestSupply
    _sandboxes: SandboxRegistry

    def __post_init__(self) -> None:
        self.boot_id = new_id("boot")
        self.inventories = InventoryReporter(self._supply)
        self._production = bool(self._settings.secrets())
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


class InventoryReporter:
    """Lists each client's saved images and volumes. Only changed ones are sent, to bound a heartbeat's size."""

    def __init__(self, supply: GuestSupply) -> None:
        self._supply = supply
        self.reports_all = True
        self._unconfirmed: set[str] = set()
        self._writes: list[SaveRequest] = []

    @contextmanager
    def writing(self, request: SaveRequest) -> Iterator[None]:
        """Report this name as being written here, while the block runs."""
        self._writes.append(request)
        self._supply.changed_inventories.add(request.client_id)
        try:
            yield
        finally:
            self._writes.remove(request)
            self._supply.changed_inventories.add(request.client_id)

    def to_report(self) -> dict[str, StorageInventory]:
        """The inventories that the controller lacks, by client."""
        saved, volumes, changed = self._supply.saved, self._supply.volumes, self._supply.changed_inventories
        self._unconfirmed |= changed
        changed.clear()
        clients = self._unconfirmed
        if self.reports_all:
            clients = {*saved.clients, *volumes.clients, *(one.client_id for one in self._writes)}
        return {
            client: StorageInventory(
                images=saved.reports(client),
                image_bytes=saved.quota_bytes(client),
                volumes=volumes.reports(client),
                saving=[one.name for one in self._writes if one.client_id == client and not one.volume_mib],
                making=[one.name for one in self._writes if one.client_id == client and one.volume_mib],
            )
            for client in clients
        }

    async def refresh(self, seconds: float) -> None:
        """Rescan the shared volumes before a full report, since another worker may have changed them and left."""
        if self._supply.volumes.store.shared:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._supply.volumes.rescan()

    def apply(self, reply: HeartbeatReply) -> bool:
        """Apply a reply's changes to saved images. Returns whether the controller needs a full report at once."""
        self._unconfirmed.clear()
        self.reports_all = reply.wants_all_inventories
        with suppress(sqlite3.Error):  # the next reply repeats them
            self._supply.saved.apply_changes(reply.superseded_images, reply.deleted_images)
        return self.reports_all
