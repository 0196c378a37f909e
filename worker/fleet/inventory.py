"""Lists each client's saved images and volumes for heartbeats. Only changed ones are sent, to bound their size."""

import asyncio
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from traforetto.common.protocol.heartbeats import HeartbeatReply
from traforetto.common.protocol.inventories import SaveRequest, StorageInventory
from traforetto.worker.pool.supply import GuestSupply


class InventoryReporter:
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
