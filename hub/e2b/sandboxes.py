"""Finds a sandbox for its owner, and implements E2B's timeouts, pauses and retention with the fleet's leases."""

import asyncio
import math
import time
from contextlib import suppress
from functools import partial
from typing import Any, TypedDict
from weakref import WeakValueDictionary

import structlog
from cachetools import FIFOCache

from traforetto import AsyncSandbox, errors
from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import OnExpiry
from traforetto.hub.context import Hub
from traforetto.hub.e2b.accounts import AccountMaker, add_account
from traforetto.hub.e2b.errors import E2bError, not_running
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.store import E2bSandboxRecord, E2bStore, ProcessNotes
from traforetto.hub.keys import KeyHolder

log = structlog.get_logger()
# A guest that has failed, as at a reboot of its host, has its files and no processes: to E2B that is a pause.
PAUSED = ("hibernating", "stopping", "stopped", "error")
_POLL_SECONDS = 6 * 3600  # between checks that a paused sandbox is still there, and still paused
_CACHED_SANDBOXES = 4096
_MAX_KEYS = 16
_RESERVED_TAG = "traforetto.e2b"  # on the sandboxes of release 9416dda


class Lease(TypedDict):
    ttl_seconds: int
    on_expiry: OnExpiry | None
    keep_seconds: int | None


def lease_for(timeout: int, record: E2bSandboxRecord) -> Lease:
    """The lease of a running sandbox. The fleet keeps one that pauses at its timeout, also while no hub runs."""
    if record.auto_pause:
        return _lease_that_keeps(math.inf)
    if record.adopted and record.paused_at is None:
        return Lease(ttl_seconds=max(timeout, 1), on_expiry=None, keep_seconds=None)
    on_expiry: OnExpiry = "hibernate" if record.own_keep_seconds else "delete"
    return Lease(ttl_seconds=max(timeout, 1), on_expiry=on_expiry, keep_seconds=record.own_keep_seconds)


def _lease_that_keeps(seconds: float) -> Lease:
    """A lease under which the fleet deletes the sandbox that long from now."""
    total = math.ceil(min(max(seconds, 1), limits.MAX_KEEP_SECONDS))
    if total <= limits.MAX_TTL_SECONDS:
        return Lease(ttl_seconds=total, on_expiry="delete", keep_seconds=None)
    rest = total - limits.MAX_TTL_SECONDS
    return Lease(ttl_seconds=limits.MAX_TTL_SECONDS, on_expiry="hibernate", keep_seconds=rest)


def _latest_end(record: E2bSandboxRecord) -> float:
    """When a sandbox is surely gone, whatever has become of its worker."""
    kept = record.own_keep_seconds or 0
    if record.auto_pause or record.paused_at is not None:
        kept = limits.MAX_KEEP_SECONDS if record.retention is None else record.retention
    return record.due_at + limits.MAX_TTL_SECONDS + kept


def adopted_record(box: AsyncSandbox, client_id: str) -> E2bSandboxRecord:
    """The record of a sandbox that Traforetto's own API made."""
    info, end_at = box.info, box.info.expires_at.timestamp()
    return E2bSandboxRecord(
        sandbox_id=box.id,
        client_id=client_id,
        adopted=True,
        template=info.image.removeprefix("saved:"),
        metadata={name: value for name, value in info.tags.items() if name != _RESERVED_TAG},
        end_at=end_at,
        due_at=end_at,
        own_keep_seconds=round(info.kept_until.timestamp() - end_at) if info.kept_until else None,
    )


class E2bSandboxes:
    def __init__(self, hub: Hub) -> None:
        self.store = E2bStore(hub.database)
        self.notes = ProcessNotes(hub.database)
        self._hub = hub
        self._resuming: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._makers: FIFOCache[tuple[KeyHolder, str], AccountMaker] = FIFOCache(_CACHED_SANDBOXES)

    async def find(self, holder: KeyHolder, sandbox_id: str | None) -> tuple[AsyncSandbox, E2bSandboxRecord]:
        """Look a sandbox up in the fleet and the database, and adopt one that Traforetto's own API made."""
        record = await self.store.get(sandbox_id) if sandbox_id else None
        if sandbox_id is None or (record is not None and record.client_id != holder.client_id):
            raise not_running(in_guest=False)
        box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.client_for(holder))
        if record is None:
            record = adopted_record(box, holder.client_id)
            with suppress(ApiError):  # it can be shown and killed while the database cannot write
                record = await self.store.add(record)
        return box, await self._up_to_date(box, record)

    def remember(self, holder: KeyHolder, box: AsyncSandbox) -> AccountMaker:
        """Cache a connected sandbox, which spares its later requests a look-up in the fleet."""
        as_owner = partial(AsyncSandbox.connect, box.id, client=self._hub.fleet.client_of(holder.client_id))
        return self._makers.setdefault((holder, box.id), AccountMaker(box, as_owner))

    async def guest(self, holder: KeyHolder, sandbox_id: str, user: str | None) -> GuestUser:
        """The running sandbox for a request that reaches into it. Call `with_account` if that needs `user`."""
        record = await self.store.get(sandbox_id)
        if record is None or record.client_id != holder.client_id:
            raise not_running(in_guest=True)
        if (maker := self._makers.get((holder, sandbox_id))) is None:
            client = self._hub.fleet.client_for(holder)
            maker = self.remember(holder, await AsyncSandbox.connect(sandbox_id, client=client))
        record = await self.running(maker.box, record)
        account_maker = None if record.adopted else maker
        return GuestUser(maker.box, record.setup, None, user or record.setup.user, account_maker)

    async def running(self, box: AsyncSandbox, record: E2bSandboxRecord) -> E2bSandboxRecord:
        """Raise if it is paused, or resume it under `auto_resume`. The fleet would wake it at any use."""
        if record.paused_at is None and not record.auto_resume:
            return record
        await box.refresh()
        record = await self._up_to_date(box, record)
        if record.paused_at is None and box.info.state not in PAUSED:
            return record
        if not record.auto_resume:
            raise not_running(True, "it is paused, and connecting resumes it")
        return await self.resume(box, record, record.timeout)

    async def allow_key(self, record: E2bSandboxRecord, key_id: str) -> None:
        if key_id not in record.key_ids:
            await self.store.change(
                record.sandbox_id, lambda now: {"key_ids": [*now.key_ids, key_id][-_MAX_KEYS:]}
            )

    async def set_timeout(
        self, box: AsyncSandbox, record: E2bSandboxRecord, timeout: int
    ) -> E2bSandboxRecord:
        await self._hub.database.require_writable()
        await box.renew(**lease_for(timeout, record))
        end_at = time.time() + timeout
        return await self._set(record, timeout=timeout, end_at=end_at, due_at=end_at, paused_at=None)

    async def pause(self, box: AsyncSandbox, record: E2bSandboxRecord, memory: bool) -> None:
        await self._hub.database.require_writable()
        # The lease first, so that a hub which dies halfway has lost nothing.
        await box.renew(**_lease_that_keeps(math.inf))
        if box.info.state not in PAUSED and memory:
            await box.hibernate()
        elif box.info.state not in PAUSED or box.info.state == "error":
            await box.stop()
        await self.retain(box, await self._set(record, paused_at=time.time()))

    async def retain(self, box: AsyncSandbox, record: E2bSandboxRecord) -> None:
        """Have the fleet keep a paused sandbox to the end of its retention, with no more help from a hub."""
        assert record.paused_at is not None
        left = math.inf if record.retention is None else record.paused_at + record.retention - time.time()
        await box.renew(**_lease_that_keeps(left))
        await self._set(record, due_at=time.time() + min(max(left, 1), _POLL_SECONDS))

    async def resume(
        self, box: AsyncSandbox, record: E2bSandboxRecord, timeout: int, reboot: bool = False
    ) -> E2bSandboxRecord:
        await self._hub.database.require_writable()
        # In turns, or the second of two requests would boot it again under the first one's commands.
        async with self._resuming.setdefault(box.id, asyncio.Lock()):
            state = (await box.refresh()).state
            boots = reboot or "processes" not in (box.info.kept or ())
            if state in ("error", "stopping") or (reboot and state == "hibernating"):
                await box.stop()
            if state in PAUSED:
                with suppress(errors.InvalidStateError):  # another hub has done it
                    await (box.start() if box.info.state == "stopped" else box.wake())
                    if boots:
                        await self.start_services(box, record)
        return await self.set_timeout(box, record, timeout)

    async def start_services(self, box: AsyncSandbox, record: E2bSandboxRecord) -> None:
        if record.setup.start_cmd or record.setup.ready_cmd:
            await GuestUser(box, record.setup, await add_account(box), record.setup.user).run_start_command()

    async def sweep(self) -> None:
        """Store the notes that the database refused earlier, and attend to the sandboxes whose time has come."""
        if self._hub.database.writable:
            await self.notes.save_unsaved()
            for record in await self.store.claim_due():
                self._hub.tasks.spawn(self._attend_to(record), detached=True)

    async def _attend_to(self, record: E2bSandboxRecord) -> None:
        try:
            client = self._hub.fleet.client_of(record.client_id)
            box = await AsyncSandbox.connect(record.sandbox_id, client=client)
            record = await self._up_to_date(box, await self.store.get(record.sandbox_id) or record)
            if record.paused_at is not None:
                await self.retain(box, record)
            elif record.auto_pause and record.end_at <= time.time():
                await self.pause(box, record, record.auto_pause_memory)
            elif record.auto_pause:
                # The lease that release 9416dda gave it would not keep it.
                await box.renew(**lease_for(record.timeout, record))
                await self._set(record, due_at=record.end_at)
            else:
                gone_at = box.info.kept_until or box.info.expires_at
                await self._set(record, due_at=min(gone_at.timestamp() + 1, time.time() + _POLL_SECONDS))
        except errors.SandboxNotFoundError as error:
            # A worker that the controller has lost may come back, with its sandboxes.
            if error.code == "sandbox_not_found" or _latest_end(record) < time.time():
                await self.store.remove(record.sandbox_id)
        except (errors.TraforettoError, ApiError, E2bError) as error:
            log.warning("e2b_timeout_put_off", sandbox_id=record.sandbox_id, reason=str(error))

    async def _up_to_date(self, box: AsyncSandbox, record: E2bSandboxRecord) -> E2bSandboxRecord:
        """Bring the record up to date, since the owner may have woken the sandbox by Traforetto's own API."""
        if record.paused_at is not None and box.info.state not in PAUSED:
            return await self.set_timeout(box, record, record.timeout)
        return record

    async def _set(self, record: E2bSandboxRecord, **changes: Any) -> E2bSandboxRecord:
        return await self.store.change(record.sandbox_id, lambda _: changes)
