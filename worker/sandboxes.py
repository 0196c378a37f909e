"""All of a worker's sandboxes: admitting, finding, expiring and deleting them."""

import asyncio
import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime

import structlog

from traforetto.common import models
from traforetto.common.edge import as_api_error
from traforetto.common.errors import ApiError, idempotency_conflict
from traforetto.common.fleet import ListRequest, SandboxReport, Ticket, list_position, usage_of
from traforetto.common.tokens import Caller
from traforetto.worker.clock import steady_now
from traforetto.worker.context import WorkerContext
from traforetto.worker.drivers.trees import remove_tree
from traforetto.worker.guests import Guests
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.pool import Pool
from traforetto.worker.provisioning import Order, Provisioner
from traforetto.worker.records import SandboxRecord
from traforetto.worker.sandbox import Sandbox, describe, sandbox_not_found
from traforetto.worker.states import wrong_state

log = structlog.get_logger()

_TICK_SECONDS = 0.25
_DELETE_WAIT_SECONDS = 30


@dataclass(frozen=True)
class _Pending:
    draft: SandboxRecord
    task: asyncio.Task[Lifecycle]


class Sandboxes:
    def __init__(self, context: WorkerContext, guests: Guests, pool: Pool) -> None:
        self._context = context
        self._guests = guests
        self._pool = pool
        self._provisioner = Provisioner(context, guests, pool)
        self._live: dict[str, Lifecycle] = {}
        self._pending: dict[str, _Pending] = {}
        self._made_with: dict[str, str] = {}  # ids, by their Idempotency-Key

    async def adopt(self) -> None:
        """Take over the stored sandboxes, and remove every other guest that an earlier run left."""
        store, live_guests = self._context.store, {}
        records = {record.guest.guest_id: record for record in store.sandboxes()}
        for name in {record.guest.virtualization for record in records.values()}:
            try:
                async with self._guests.driver_step("list its guests"):
                    live_guests[name] = await self._guests.drivers[name].list()
            except ApiError as error:
                log.error("guests_not_listed", virtualization=name, reason=error.message)
        for spec in store.guests():
            if spec.guest_id not in records:
                guest = self._guests.track(spec)
                self._guests.machines.hold(spec.guest_id, guest.usage)
                self._guests.discard(guest)
        for record in sorted(records.values(), key=lambda record: record.created_at):
            spec = record.guest
            sandbox = Sandbox(self._context, record, self._guests.track(spec))
            self._live[sandbox.id] = lifecycle = Lifecycle(self._context, sandbox, self._guests, self._pool)
            self._index(record)
            sandbox.execs.load()
            # Where the driver cannot say, the health check finds out.
            listed = live_guests.get(spec.virtualization)
            lifecycle.recover(listed.get(spec.guest_id, False) if listed is not None else True)
            age = max((datetime.now(UTC) - record.created_at).total_seconds(), 0)
            self._pool.demand.record(spec.key, time.monotonic() - age)
        self._expire()
        for folder in list(self._context.settings.state_dir.glob("output/*")):
            if folder.name not in self._live:
                await remove_tree(folder)

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self._expire()
            for lifecycle in self._live.values():
                lifecycle.check_idleness()

    def record_of(self, sandbox_id: str, caller: Caller) -> SandboxRecord:
        if (record := self._current(sandbox_id)) is None:
            raise sandbox_not_found()
        owns = caller.admin or caller.client_id == record.client_id
        if not owns or caller.only_sandbox not in (None, sandbox_id):
            raise ApiError(403, "forbidden", "this sandbox is not this token's to use")
        return record

    def has(self, sandbox_id: str) -> bool:
        return sandbox_id in self._live or sandbox_id in self._pending

    def get(self, sandbox_id: str, caller: Caller) -> Lifecycle:
        if self.record_of(sandbox_id, caller).state == "provisioning":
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
            self._context.news.settle(ticket.sandbox_id)
        pending = self._pending.get(record.sandbox_id)
        return await created(pending.task) if pending else self._live[record.sandbox_id]

    def admit(self, order: Order) -> asyncio.Task[Lifecycle] | None:
        """Check for room and take it in one step. None if there is none."""
        sandbox_id, leases = order.ticket.sandbox_id, self._pool.leases
        usage = usage_of(order.ticket.key.cpu, leases.total)
        if not leases.fits(sandbox_id, usage):
            return None
        leases.hold(sandbox_id, usage)
        draft = self._provisioner.draft(order)
        task = self._context.tasks.spawn(self._provision(order, draft))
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

    async def wind_down(self, *, delete_all: bool) -> None:
        """Creates that are under way are undone, since their callers can no longer be answered."""
        doomed = {*self._pending, *(self._live if delete_all else ())}
        await asyncio.gather(*map(self.delete, doomed))

    async def cleanup(self) -> models.Cleanup:
        expired = self._expire()
        failed = [lifecycle for lifecycle in self._live.values() if lifecycle.sandbox.record.state == "error"]
        for lifecycle in failed:
            guest = lifecycle.sandbox.guest
            with suppress(ApiError):
                async with self._guests.driver_step("list its guests"):
                    vanished = guest.spec.guest_id not in await guest.driver.list()
                if vanished and not lifecycle.sandbox.gone:
                    self._remove(lifecycle, "deleted")
                    expired.append(lifecycle.sandbox.id)
        swept = models.Cleanup(sandboxes=expired, guests=await self._guests.sweep_strays())
        self._announce_cleanup(swept)
        return swept

    def page(self, request: ListRequest) -> list[models.Sandbox]:
        """One more than the limit, so that the controller knows whether a page follows."""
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
        return [describe(record, self._context.url) for record in matching[: query.limit + 1]]

    def reports(self) -> list[SandboxReport]:
        return [
            SandboxReport(
                sandbox_id=record.sandbox_id,
                client_id=record.client_id,
                cpu=record.guest.cpu,
                idempotency=record.idempotency,
            )
            for record in self._records()
        ]

    def _current(self, sandbox_id: str) -> SandboxRecord | None:
        lifecycle = self._live.get(sandbox_id)
        if lifecycle is not None and lifecycle.sandbox.deadline > steady_now():
            return lifecycle.sandbox.record
        return self._pending[sandbox_id].draft if sandbox_id in self._pending else None

    def _index(self, record: SandboxRecord) -> None:
        if record.idempotency is not None:
            self._made_with[record.idempotency] = record.sandbox_id

    def _records(self) -> Iterator[SandboxRecord]:
        now = steady_now()
        yield from (each.sandbox.record for each in self._live.values() if each.sandbox.deadline > now)
        yield from (pending.draft for pending in self._pending.values())

    async def _provision(self, order: Order, draft: SandboxRecord) -> Lifecycle:
        try:
            lifecycle = await self._provisioner.provision(order, draft)
        except Exception as failure:
            error = as_api_error(failure)
            self._context.metrics.count_sandbox("failed", draft.guest.key)
            failed = describe(draft, self._context.url).model_dump(mode="json")
            details = failed | {"state": "error", "error": error.code, "client_id": draft.client_id}
            self._context.news.event("sandbox.failed", **details)
            raise error from None
        del self._pending[draft.sandbox_id]
        self._live[draft.sandbox_id] = lifecycle
        lifecycle.sandbox.announce("sandbox.created")
        return lifecycle

    def _clear_pending(self, draft: SandboxRecord) -> None:
        if self._pending.pop(draft.sandbox_id, None) is not None:
            self._release(draft)
            self._context.tasks.spawn(
                remove_tree(self._context.settings.state_dir / "output" / draft.sandbox_id)
            )

    def _expire(self) -> list[str]:
        now = steady_now()
        expired = [lifecycle for lifecycle in self._live.values() if lifecycle.sandbox.deadline <= now]
        for lifecycle in expired:
            self._remove(lifecycle, "expired")
        return [lifecycle.sandbox.id for lifecycle in expired]

    def _announce_cleanup(self, swept: models.Cleanup) -> None:
        details = swept.model_dump(include={"sandboxes", "guests"})
        self._context.news.event("sandboxes.cleanup", worker_id=self._context.worker_id, **details)

    def _remove(self, lifecycle: Lifecycle, reason: str) -> asyncio.Task[None]:
        sandbox = lifecycle.sandbox
        stored = self._unstore(sandbox.id)
        sandbox.gone = True
        del self._live[sandbox.id]
        sandbox.execs.close(
            f"the sandbox was {reason}" if reason == "deleted" else "the sandbox's lease ended"
        )
        destroying = self._guests.discard(sandbox.guest, after=lifecycle.abandon())
        self._release(sandbox.record)
        self._context.metrics.count_sandbox(reason, sandbox.guest.spec.key)
        sandbox.announce("sandbox.deleted", reason=reason)

        async def clear_up() -> None:
            await asyncio.wait([destroying])
            if sandbox.record.command is not None:
                sandbox.main.close()
            await remove_tree(sandbox.folder)
            if not stored:
                self._unstore(sandbox.id)
            self._pool.converge_soon()

        return self._context.tasks.spawn(clear_up())

    def _unstore(self, sandbox_id: str) -> bool:
        """A delete has to work on a full disk, since it is what frees the disk."""
        try:
            self._context.store.delete_sandbox(sandbox_id)
        except sqlite3.Error as error:
            log.error("delete_not_stored", sandbox_id=sandbox_id, reason=str(error))
            return False
        return True

    def _release(self, record: SandboxRecord) -> None:
        if record.idempotency is not None and self._made_with.get(record.idempotency) == record.sandbox_id:
            del self._made_with[record.idempotency]
        self._pool.leases.release(record.sandbox_id)
        self._context.news.settle(record.sandbox_id)


async def created(task: asyncio.Task[Lifecycle]) -> Lifecycle:
    await asyncio.wait([task])
    if task.cancelled():
        raise sandbox_not_found()
    return task.result()
