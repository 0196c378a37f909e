"""The layers of saved images. Each lasts for as long as an image, a guest or a step in progress holds it.

A layer is what one snapshot changed. It is on the device before its image is recorded, and a new worker removes
one that nothing holds, so a kill leaves the old image or the new one.
"""

import secrets
import sqlite3
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress

import structlog

from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import Driver, LayerStore
from traforetto.worker.errors import DriverError
from traforetto.worker.storage.database import WorkerStore
from traforetto.worker.storage.disk import DiskAccount, DiskLedger
from traforetto.worker.storage.saved.records import Blob, LayerRecord

log = structlog.get_logger()


class Layers:
    def __init__(
        self, drivers: Mapping[str, Driver], ledger: DiskLedger, store: WorkerStore, tasks: Tasks
    ) -> None:
        self.stores: dict[str, LayerStore] = {
            name: driver.layers for name, driver in drivers.items() if driver.capabilities.can_save
        }
        self.records: dict[str, LayerRecord] = {}
        self._ledger = ledger
        self._store = store
        self._tasks = tasks
        self._accounts: dict[str, DiskAccount] = {}
        self._holders: Counter[str] = Counter()
        stored = {record.layer_id: record for record in store.layers.all()}
        for record in stored.values():
            if record.shares_with not in stored:
                record.shares_with, record.shared_bytes = None, 0
            self._track(record).measured(record.own_bytes, record.inodes)

    def hold(self, layer_ids: Iterable[str]) -> None:
        self._holders.update(layer_ids)

    def release(self, layer_ids: Sequence[str]) -> None:
        for layer_id in layer_ids:
            self._holders[layer_id] -= 1
            if not self._holders[layer_id]:
                del self._holders[layer_id]
                if (record := self.records.pop(layer_id, None)) is not None:
                    self._pass_on_shared_files(record)
                    self._tasks.spawn(self._drop(record.virtualization, layer_id), detached=True)

    def hold_for(self, step: ExitStack, layer_ids: Sequence[str]) -> None:
        self.hold(layer_ids)
        step.callback(self.release, tuple(layer_ids))

    def bytes_of(self, layer_ids: Iterable[str]) -> int:
        """The size of these layers together. Files that two of them share count once."""
        records = {one: self.records[one] for one in layer_ids if one in self.records}
        return sum(
            one.own_bytes if one.shares_with in records else one.size_bytes for one in records.values()
        )

    def last_saved_from(self, guest_id: str, client_id: str) -> LayerRecord | None:
        own = [one for one in self.records.values() if (one.guest_id, one.client_id) == (guest_id, client_id)]
        earlier = {one.shares_with for one in own}
        return next((one for one in reversed(own) if one.layer_id not in earlier), None)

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
        expected_inodes: int = 0,
        guest_id: str | None = None,
    ) -> LayerRecord:
        """Make a layer, which `step` holds. It is stored once whole, so a new worker drops an unfinished one.

        A layer that is saved from a guest shares the files that have not changed since that guest's last one.
        """
        record = LayerRecord(
            layer_id=secrets.token_hex(8),  # short, as an overlay's options have to name all its layers
            client_id=client_id,
            virtualization=virtualization,
            base=base,
            below=below[-1] if below else None,
        )
        account = self._track(record)
        self.hold_for(step, [record.layer_id])
        account.reserve(expected_bytes, expected_inodes)
        await fill(record.layer_id)
        store, shared_bytes = self.stores[virtualization], 0
        earlier = self.last_saved_from(guest_id, client_id) if guest_id else None
        if earlier:
            self.hold_for(step, [earlier.layer_id])
            shared_bytes = await store.deduplicate(record.layer_id, earlier.layer_id)
        sealed = await store.seal(record.layer_id)
        record.size_bytes, record.inodes, record.guest_id = sealed.total_bytes, sealed.files, guest_id
        record.shares_with, record.shared_bytes = earlier.layer_id if earlier else None, shared_bytes
        if record.own_bytes > expected_bytes:
            account.claim(record.own_bytes)
        account.measured(record.own_bytes, record.inodes)
        self._store.layers.save(record)
        return record

    def note_blob(self, record: LayerRecord, blob: Blob) -> None:
        record.blob = blob
        self._store.layers.save(record)

    async def sweep(self) -> None:
        """Remove the layers that nothing holds. Call it after adopting what an earlier worker left."""
        unheld = [layer_id for layer_id in self.records if layer_id not in self._holders]
        self.hold(unheld)
        self.release(unheld)
        for name, store in self.stores.items():
            for layer_id in [one for one in store.ids() if one not in self._accounts]:
                await self._drop(name, layer_id)

    def _pass_on_shared_files(self, gone: LayerRecord) -> None:
        """A later layer now pays for what it shared with one that goes, except what an earlier one must have too."""
        for record in self.records.values():
            if record.shares_with == gone.layer_id:
                record.shares_with = gone.shares_with
                record.shared_bytes = max(record.shared_bytes - gone.own_bytes, 0)
                self._accounts[record.layer_id].measured(record.own_bytes, record.inodes)
                with suppress(sqlite3.Error):  # a delete has to work on a full disk
                    self._store.layers.save(record)

    def _track(self, record: LayerRecord) -> DiskAccount:
        """Register the layer, and open its account, which keeps the image below it from eviction."""
        self.records[record.layer_id] = record
        account = self._ledger.open(record.client_id, (record.virtualization, record.base))
        return self._accounts.setdefault(record.layer_id, account)

    async def _drop(self, virtualization: str, layer_id: str) -> None:
        with suppress(sqlite3.Error):  # a record that is left is cleared at the next start
            self._store.layers.delete(layer_id)
        try:
            await self.stores[virtualization].drop(layer_id)
        except (DriverError, OSError) as error:
            log.warning("layer_not_removed", layer_id=layer_id, reason=str(error))
        if (account := self._accounts.pop(layer_id, None)) is not None:
            account.close()
