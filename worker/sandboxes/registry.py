"""All of a worker's sandboxes: admitting, finding, expiring and deleting them."""

import asyncio
import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

import structlog

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError, idempotency_conflict
from traforetto.common.http.edge import as_api_error
from traforetto.common.protocol.fan_out import ListRequest, list_position
from traforetto.common.protocol.heartbeats import SandboxReport
from traforetto.common.protocol.placement import Ticket
from traforetto.common.protocol.pools import PoolKey
from traforetto.worker.errors import DriverError
from traforetto.worker.exec.spool import segments_in
from traforetto.worker.host.trees import TRANSFERS, TRASH, remove_tree
from traforetto.worker.sandboxes.lifecycle import Lifecycle, result_of
from traforetto.worker.sandboxes.previews import Previews
from traforetto.worker.sandboxes.provisioning import ProvisionRequest, draft_record, provision
from traforetto.worker.sandboxes.sandbox import (
    Sandbox,
    SandboxServices,
    describe,
    sandbox_not_found,
    steady_now,
)
from traforetto.worker.sandboxes.states import wrong_state
from traforetto.worker.storage.sandbox_records import SandboxRecord

log = structlog.get_logger()

_TICK_SECONDS = 0.25
_DELETE_WAIT_SECONDS = 30


@dataclass(frozen=True)
class _Pending:
    draft: SandboxRecord
    task: asyncio.Task[Lifecycle]


class SandboxRegistry:
    def __init__(self, services: SandboxServices) -> None:
        self.previews = Previews(services.preview_site)
        self._services = services
        self._trash = services.output_folder.parent / TRASH
        self._supply = services.supply
        self._capacity = services.supply.capacity
        self._guests = services.supply.guests
        self._reports: dict[str, SandboxReport] = {}  # kept, since every heartbeat has them all
        self._live: dict[str, Lifecycle] = {}
        self._pending: dict[str, _Pending] = {}
        self._made_with: dict[str, str] = {}  # ids, by their Idempotency-Key

    async def adopt(self) -> None:
        """Take over the stored sandboxes, and remove every other guest that an earlier run left."""
        store, live_guests = self._services.store, {}
        records = {record.guest.guest_id: record for record in store.sandboxes.all()}
        for name in {record.guest.virtualization for record in records.values()}:
            try:
                live_guests[name] = await self._guests.list_of(name)
            except ApiError as error:
                log.error("guests_not_listed", virtualization=name, reason=error.message)
        for spec in store.guests.all():
            if spec.guest_id not in records:
                guest = self._guests.track(spec)
                self._capacity.hold(spec.guest_id, guest.usage)
                self._guests.discard(guest)
        for record in sorted(records.values(), key=lambda record: record.created_at):
            spec = record.guest
            sandbox = Sandbox(self._services, record, self._guests.track(spec))
            writable = (mount.name for mount in record.volumes.values() if not mount.read_only)
            sandbox.guest.volumes.update(
                filter(None, (self._supply.volumes.known(record.client_id, name) for name in writable))
            )
            self._live[sandbox.id] = lifecycle = Lifecycle(sandbox)
            self._index(record)
            output = segments_in(sandbox.folder).values()
            sandbox.guest.disk.grew(sum(size for segments in output for _, size in segments))
            # Where the driver cannot say, the health check finds out.
            listed = live_guests.get(spec.virtualization)
            lifecycle.recover(listed.get(spec.guest_id, False) if listed is not None else True)
            age = max((datetime.now(UTC) - record.created_at).total_seconds(), 0)
            self._supply.pool.demand.record(record.client_id, record.demand_key, time.monotonic() - age)
        self.previews.adopt(lifecycle.sandbox for lifecycle in self._live.values())
        self._expire()
        for folder in list(self._services.output_folder.glob("*")):
            if folder.name not in self._live:
                await remove_tree(folder)
        await remove_tree(self._trash.with_name(TRANSFERS))
        with suppress(DriverError):  # it may be filling again already
            await remove_tree(self._trash)

    async def keep_time(self) -> None:
        """The loop that ends leases, hibernates idle sandboxes and trims old output."""
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._expire()
            for lifecycle in self._live.values():
                lifecycle.check_lease()
                lifecycle.check_idleness()
                with suppress(OSError, sqlite3.Error):  # leases must end whatever becomes of the disk
                    lifecycle.sandbox.execs.trim_output()

    def record_of(self, sandbox_id: str) -> SandboxRecord:
        if (record := self._current(sandbox_id)) is None:
            raise sandbox_not_found()
        return record

    def describe(self, sandbox_id: str) -> models.Sandbox:
        return describe(self.record_of(sandbox_id), self._services.worker_url)

    def all(self) -> list[Lifecycle]:
        return list(self._live.values())

    def has(self, sandbox_id: str) -> bool:
        return sandbox_id in self._live or sandbox_id in self._pending

    def get(self, sandbox_id: str) -> Lifecycle:
        if self.record_of(sandbox_id).state == "provisioning":
            raise wrong_state("provisioning", "this", ["running", "idle", "hibernating", "stopped", "error"])
        return self._live[sandbox_id]

    async def made_earlier(self, ticket: Ticket) -> Lifecycle | None:
        """The sandbox of an earlier create with the same Idempotency-Key."""
        demand = ticket.demand
        record = self._current(self._made_with.get(demand.idempotency or "", ""))
        if record is None:
            return None
        if record.body_digest != demand.body_digest:
            raise idempotency_conflict()
        if record.sandbox_id != ticket.sandbox_id:
            self._services.events.settle(ticket.sandbox_id)
        pending = self._pending.get(record.sandbox_id)
        return await result_of(pending.task) if pending else self._live[record.sandbox_id]

    def unusual_memory(self, key: PoolKey, asked_mib: int | None) -> int | None:
        usual_mib = self._guests.sizing(key.virtualization).memory_mib(key.cpu, None)
        return None if asked_mib == usual_mib else asked_mib

    def admit(self, order: ProvisionRequest) -> asyncio.Task[Lifecycle] | None:
        """Take a lease and start to provision, in one step. None if the worker is full; other limits raise."""
        sandbox_id, capacity = order.ticket.sandbox_id, self._capacity
        capacity.check_new_sandbox(order.ticket.demand.client_id, order.source.size_bytes)
        key = order.ticket.key
        usage = self._guests.sizing(key.virtualization).usage(key.cpu, order.request.memory_mib)
        if not capacity.lease(sandbox_id, usage):
            return None
        draft = draft_record(self._services, order)
        task = self._services.tasks.spawn(
            self._services.budgets.of(draft.client_id).pacer.metered(self._provision, order, draft)
        )
        self._pending[sandbox_id] = _Pending(draft, task)
        self._index(draft)
        task.add_done_callback(lambda _: self._clear_pending(draft))
        return task

    async def delete(self, sandbox_id: str) -> None:
        if (pending := self._pending.get(sandbox_id)) is not None:
            pending.task.cancel()
            await asyncio.wait([pending.task])
        if (lifecycle := self._live.get(sandbox_id)) is not None:
            await asyncio.wait([self._remove(lifecycle, "deleted")], timeout=_DELETE_WAIT_SECONDS)

    async def wind_down(self, delete_since: datetime | None = None) -> None:
        """Undo the creates that are under way, since their callers can no longer be answered.

        With `delete_since`, the sandboxes that were made from then on are deleted too.
        """
        doomed = set(self._pending)
        if delete_since is not None:
            doomed |= {one.sandbox.id for one in self.all() if one.sandbox.record.created_at >= delete_since}
        await asyncio.gather(*map(self.delete, doomed))

    async def shut_down_all(self) -> None:
        """Leave no guest of a sandbox running, and keep their files."""

        async def shut_down(lifecycle: Lifecycle) -> None:
            try:
                await lifecycle.shut_down()
            except ApiError as error:
                if not lifecycle.sandbox.gone:
                    log.error("sandbox_not_stopped", sandbox_id=lifecycle.sandbox.id, reason=error.message)

        await asyncio.gather(*map(shut_down, self.all()))

    async def cleanup(self) -> models.Cleanup:
        expired = self._expire()
        failed = [lifecycle for lifecycle in self._live.values() if lifecycle.sandbox.record.state == "error"]
        for lifecycle in failed:
            spec = lifecycle.sandbox.guest.spec
            with suppress(ApiError):
                vanished = spec.guest_id not in await self._guests.list_of(spec.virtualization)
                if vanished and not lifecycle.sandbox.gone:
                    self._remove(lifecycle, "deleted")
                    expired.append(lifecycle.sandbox.id)
        swept = models.Cleanup(sandboxes=expired, guests=await self._guests.sweep_strays())
        details = swept.model_dump(include={"sandboxes", "guests"})
        self._services.events.publish("sandboxes.cleanup", {"worker_id": self._services.worker_id, **details})
        return swept

    def matching(self, request: ListRequest) -> Iterator[models.Sandbox]:
        """One page of a list, and one more sandbox, so that the controller knows whether a page follows."""
        query = request.query
        tags = [tag.split(":", 1) for tag in query.tag]
        matching = [
            record
            for record in self._records()
            if request.client_id in (None, record.client_id)
            and list_position(record.sandbox_id) > query.cursor
            and all(record.tags.get(name) == value for name, value in tags)
        ]
        matching.sort(key=lambda record: list_position(record.sandbox_id))
        return (describe(record, self._services.worker_url) for record in matching[: query.limit + 1])

    def reports(self) -> list[SandboxReport]:
        return [self._reports[record.sandbox_id] for record in self._records()]

    def _current(self, sandbox_id: str) -> SandboxRecord | None:
        lifecycle = self._live.get(sandbox_id)
        if lifecycle is not None and lifecycle.sandbox.deadline > steady_now():
            return lifecycle.sandbox.record
        return self._pending[sandbox_id].draft if sandbox_id in self._pending else None

    def _index(self, record: SandboxRecord) -> None:
        spec = record.guest
        self._reports[record.sandbox_id] = SandboxReport(
            sandbox_id=record.sandbox_id,
            client_id=record.client_id,
            cpu=self._guests.sizing(spec.virtualization).quota_cores(spec.cpu, spec.memory_mib),
            idempotency=record.idempotency,
            volumes=record.volume_names,
        )
        if record.idempotency is not None:
            self._made_with[record.idempotency] = record.sandbox_id

    def _records(self) -> Iterator[SandboxRecord]:
        now = steady_now()
        yield from (each.sandbox.record for each in self._live.values() if each.sandbox.deadline > now)
        yield from (pending.draft for pending in self._pending.values())

    async def _provision(self, order: ProvisionRequest, draft: SandboxRecord) -> Lifecycle:
        try:
            lifecycle = await provision(self._services, order, draft)
        except Exception as failure:
            error = as_api_error(failure)
            self._services.metrics.count_sandbox("failed", draft.guest.key)
            failed = describe(draft, self._services.worker_url).model_dump(mode="json")
            details = failed | {"state": "error", "error": error.code, "client_id": draft.client_id}
            self._services.events.publish("sandbox.failed", details)
            raise error from None
        del self._pending[draft.sandbox_id]
        self._live[draft.sandbox_id] = lifecycle
        return lifecycle

    def _clear_pending(self, draft: SandboxRecord) -> None:
        if self._pending.pop(draft.sandbox_id, None) is not None:
            self._release(draft)
            self._services.tasks.spawn(remove_tree(self._services.output_folder / draft.sandbox_id))

    def _expire(self) -> list[str]:
        now = steady_now()
        expired = [lifecycle for lifecycle in self._live.values() if lifecycle.sandbox.deadline <= now]
        for lifecycle in expired:
            self._remove(lifecycle, "expired")
        return [lifecycle.sandbox.id for lifecycle in expired]

    def _remove(self, lifecycle: Lifecycle, reason: str) -> asyncio.Task[None]:
        sandbox = lifecycle.sandbox
        self._unstore(sandbox, reason)
        sandbox.gone = True
        del self._live[sandbox.id]
        sandbox.execs.close("the sandbox was deleted" if reason == "deleted" else "the sandbox's lease ended")
        destroying = self._guests.discard(sandbox.guest, after=lifecycle.abandon())
        self._release(sandbox.record)
        self._services.metrics.count_sandbox(reason, sandbox.guest.spec.key)

        async def clear_up() -> None:
            await asyncio.wait([destroying])
            if sandbox.record.command is not None:
                sandbox.main.close()
            await remove_tree(sandbox.folder, self._trash)
            self._supply.pool.converge_soon()

        return self._services.tasks.spawn(clear_up())

    def _unstore(self, sandbox: Sandbox, reason: str) -> None:
        """Delete the stored record. That has to work on a full disk, since it is what frees the disk."""
        store = self._services.store
        try:
            with store.transaction():
                sandbox.announce("sandbox.deleted", reason=reason)
                store.delete_sandbox(sandbox.id)
        except sqlite3.Error:
            store.write_eventually(sandbox.id, partial(store.delete_sandbox, sandbox.id))

    def _release(self, record: SandboxRecord) -> None:
        if record.idempotency is not None and self._made_with.get(record.idempotency) == record.sandbox_id:
            del self._made_with[record.idempotency]
        del self._reports[record.sandbox_id]
        self._capacity.end_lease(record.sandbox_id)
        self._services.events.settle(record.sandbox_id)
