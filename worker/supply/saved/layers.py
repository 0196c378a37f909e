"""Layers, each of which lasts for as long as an image, a guest or a step in progress holds it."""

import secrets
import sqlite3
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress

import structlog

from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import Driver, DriverError, LayerStore, Saving
from traforetto.worker.supply.disk import DiskAccount, DiskLedger
from traforetto.worker.supply.saved.records import Blob, LayerRecord, SavedStore

log = structlog.get_logger()


class Layers:
    def __init__(
        self, drivers: Mapping[str, Driver], ledger: DiskLedger, store: SavedStore, tasks: Tasks
    ) -> None:
        self.stores: dict[str, LayerStore] = {
            name: driver.layers for name, driver in drivers.items() if isinstance(driver, Saving)
        }
        self.records: dict[str, LayerRecord] = {}
        self._ledger = ledger
        self._store = store
        self._tasks = tasks
        self._accounts: dict[str, DiskAccount] = {}
        self._holders: Counter[str] = Counter()
        for record in store.layers():
            self._track(record).measured(record.size_bytes)

    def hold(self, layer_ids: Iterable[str]) -> None:
        self._holders.update(layer_ids)

    def release(self, layer_ids: Sequence[str]) -> None:
        for layer_id in layer_ids:
            self._holders[layer_id] -= 1
            if not self._holders[layer_id]:
                del self._holders[layer_id]
                if (record := self.records.pop(layer_id, None)) is not None:
                    self._tasks.spawn(self._drop(record.virtualization, layer_id), detached=True)

    def hold_for(self, step: ExitStack, layer_ids: Sequence[str]) -> None:
        self.hold(layer_ids)
        step.callback(self.release, tuple(layer_ids))

    def bytes_of(self, layer_ids: Iterable[str]) -> int:
        return sum(self.records[one].size_bytes for one in set(layer_ids) if one in self.records)

    def with_blob(self, client_id: str, below: Sequence[str], base: str, blob: Blob) -> str | None:
        wanted = (client_id, below[-1] if below else None, base, blob)
        found = (
            one for one in self.records.values() if (one.client_id, one.below, one.base, one.blob) == wanted
        )
        return next((one.layer_id for one in found), None)

    async def make(
        self,
        step: ExitStack,
        client_id: str,
        virtualization: str,
        base: str,
        below: Sequence[str],
        expected_bytes: int,
        fill: Callable[[str], Awaitable[None]],
    ) -> LayerRecord:
        """`step` holds it. It is stored once it is whole, so a new worker drops one that was cut short."""
        record = LayerRecord(
            layer_id=secrets.token_hex(8),  # short, as an overlay's options have to name all its layers
            client_id=client_id,
            virtualization=virtualization,
            base=base,
            below=below[-1] if below else None,
        )
        account = self._track(record)
        self.hold_for(step, [record.layer_id])
        account.claim(expected_bytes)
        await fill(record.layer_id)
        record.size_bytes = await self.stores[virtualization].seal(record.layer_id)
        if record.size_bytes > expected_bytes:
            account.claim(record.size_bytes)
        account.measured(record.size_bytes)
        self._store.save_layer(record)
        return record

    def note_blob(self, record: LayerRecord, blob: Blob) -> None:
        record.blob = blob
        self._store.save_layer(record)

    async def sweep(self) -> None:
        """Once all that an earlier worker left has been taken up."""
        unheld = [layer_id for layer_id in self.records if layer_id not in self._holders]
        self.hold(unheld)
        self.release(unheld)
        for name, store in self.stores.items():
            for layer_id in [one for one in store.ids() if one not in self._accounts]:
                await self._drop(name, layer_id)

    def _track(self, record: LayerRecord) -> DiskAccount:
        """Its account keeps the image below it from eviction."""
        self.records[record.layer_id] = record
        account = self._ledger.open(record.client_id, (record.virtualization, record.base))
        return self._accounts.setdefault(record.layer_id, account)

    async def _drop(self, virtualization: str, layer_id: str) -> None:
        with suppress(sqlite3.Error):  # a record that is left is cleared at the next start
            self._store.delete_layer(layer_id)
        try:
            await self.stores[virtualization].drop(layer_id)
        except (DriverError, OSError) as error:
            log.warning("layer_not_removed", layer_id=layer_id, reason=str(error))
        if (account := self._accounts.pop(layer_id, None)) is not None:
            account.close()
