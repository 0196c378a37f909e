"""Finding a sandbox for its owner, and keeping E2B's timeouts, pauses and retention on top of leases."""

import asyncio
import math
import time
from collections import OrderedDict
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypedDict
from weakref import WeakValueDictionary

import structlog

from traforetto import AsyncSandbox, errors
from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import OnExpiry
from traforetto.hub.context import Hub
from traforetto.hub.e2b.accounts import AccountMaker, add_account
from traforetto.hub.e2b.errors import E2bError, not_running
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.marks import MARK, facts_of, key_ids_in_mark
from traforetto.hub.e2b.process_notes import ProcessNotes
from traforetto.hub.e2b.store import E2bSandboxRecord, E2bStore
from traforetto.hub.keys import KeyHolder

log = structlog.get_logger()
# A guest that has failed, as at a reboot of its host, has its files and no processes: to E2B that is a pause.
PAUSED = ("hibernating", "stopping", "stopped", "error")
_LOOK_SECONDS = 6 * 3600  # between checks that a paused sandbox is still there, and still paused
_KEPT_HANDLES = 4096
_MAX_KEYS = 16


class Lease(TypedDict):
    ttl_seconds: int
    on_expiry: OnExpiry | None
    keep_seconds: int | None


def lease_for(timeout: int, facts: E2bSandboxRecord) -> Lease:
    """For a running sandbox. One that is to be paused at its timeout is kept by the fleet, also while no hub runs."""
    if facts.auto_pause:
        return _lease_that_keeps(math.inf)
    if facts.adopted and facts.paused_at is None:
        return Lease(ttl_seconds=max(timeout, 1), on_expiry=None, keep_seconds=None)
    on_expiry: OnExpiry = "hibernate" if facts.own_keep_seconds else "delete"
    return Lease(ttl_seconds=max(timeout, 1), on_expiry=on_expiry, keep_seconds=facts.own_keep_seconds)


def _lease_that_keeps(seconds: float) -> Lease:
    """One under which the fleet deletes the sandbox that long from now."""
    total = math.ceil(min(max(seconds, 1), limits.MAX_KEEP_SECONDS))
    if total <= limits.MAX_TTL_SECONDS:
        return Lease(ttl_seconds=total, on_expiry="delete", keep_seconds=None)
    rest = total - limits.MAX_TTL_SECONDS
    return Lease(ttl_seconds=limits.MAX_TTL_SECONDS, on_expiry="hibernate", keep_seconds=rest)


def _latest_end(facts: E2bSandboxRecord) -> float:
    """When a sandbox is surely gone, whatever has become of its worker."""
    kept = facts.own_keep_seconds or 0
    if facts.auto_pause or facts.paused_at is not None:
        kept = limits.MAX_KEEP_SECONDS if facts.retention is None else facts.retention
    return facts.due_at + limits.MAX_TTL_SECONDS + kept


class _Handle(NamedTuple):
    """Only a cache: both parts can be had again."""

    box: AsyncSandbox
    account: AccountMaker


class E2bSandboxes:
    def __init__(self, hub: Hub) -> None:
        self.store = E2bStore(hub.database, hub.tasks)
        self.notes = ProcessNotes(hub.database, self.store)
        self._hub = hub
        self._resuming: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._handles: OrderedDict[tuple[KeyHolder, str], _Handle] = OrderedDict()

    async def find(self, holder: KeyHolder, sandbox_id: str | None) -> tuple[AsyncSandbox, E2bSandboxRecord]:
        """As it is now. One that Traforetto's own API made gets its facts here."""
        facts = await self.store.get(sandbox_id) if sandbox_id else None
        if sandbox_id is None or (facts is not None and facts.client_id != holder.client_id):
            raise not_running(in_guest=False)
        box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.client_for(holder))
        if facts is None:
            facts = await self.store.add_when_possible(facts_of(box, holder.client_id))
        return box, await self._in_step(box, facts)

    async def facts_for_stranger(self, sandbox_id: str) -> E2bSandboxRecord | None:
        """For a request that names a sandbox and no key."""
        if (facts := await self.store.get(sandbox_id)) is not None:
            return facts
        with suppress(errors.SandboxNotFoundError, errors.ForbiddenError):
            box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.admin_client)
            for key_id in key_ids_in_mark(box):
                with suppress(ApiError):  # the key has been revoked
                    return await self._from_mark(await self._hub.keys.holder_by_id(key_id), sandbox_id)
        return None

    def keep(self, holder: KeyHolder, box: AsyncSandbox) -> None:
        """Spares its first request a look-up."""
        self._remember(holder, box)

    async def guest(self, holder: KeyHolder, sandbox_id: str, user: str | None) -> GuestUser:
        """For a request that has to reach into it, and that asks for `with_account` if it needs that."""
        facts = await self.store.recent(sandbox_id) or await self._from_mark(holder, sandbox_id)
        if facts is None or facts.client_id != holder.client_id:
            raise not_running(in_guest=True)
        if (handle := self._handles.get((holder, sandbox_id))) is None:
            client = self._hub.fleet.client_for(holder)
            handle = self._remember(holder, await AsyncSandbox.connect(sandbox_id, client=client))
        facts = await self.running(handle.box, facts)
        unmade = None if facts.adopted else handle.account
        return GuestUser(handle.box, facts.setup, None, user or facts.setup.user, unmade)

    async def running(self, box: AsyncSandbox, facts: E2bSandboxRecord) -> E2bSandboxRecord:
        """The fleet would wake it at any use, and E2B only does where that was asked for."""
        if facts.paused_at is None and not facts.auto_resume:
            return facts
        await box.refresh()
        facts = await self._in_step(box, facts)
        if facts.paused_at is None and box.info.state not in PAUSED:
            return facts
        if not facts.auto_resume:
            raise not_running(True, "it is paused, and connecting resumes it")
        return await self.resume(box, facts, facts.timeout)

    async def allow_key(self, facts: E2bSandboxRecord, key_id: str) -> None:
        if key_id not in facts.key_ids:
            await self.store.change(
                facts.sandbox_id, lambda now: {"key_ids": [*now.key_ids, key_id][-_MAX_KEYS:]}
            )

    async def set_timeout(self, box: AsyncSandbox, facts: E2bSandboxRecord, timeout: int) -> E2bSandboxRecord:
        await self._hub.database.require_writable()
        await box.renew(**lease_for(timeout, facts))
        end_at = time.time() + timeout
        return await self._set(facts, timeout=timeout, end_at=end_at, due_at=end_at, paused_at=None)

    async def pause(self, box: AsyncSandbox, facts: E2bSandboxRecord, memory: bool) -> None:
        await self._hub.database.require_writable()
        # The lease first, so that a hub which dies halfway has lost nothing.
        await box.renew(**_lease_that_keeps(math.inf))
        if box.info.state not in PAUSED and memory:
            await box.hibernate()
        elif box.info.state not in PAUSED or box.info.state == "error":
            await box.stop()
        await self.retain(box, await self._set(facts, paused_at=time.time()))

    async def retain(self, box: AsyncSandbox, facts: E2bSandboxRecord) -> None:
        """Have the fleet keep a paused sandbox to the end of its retention, with no more help from a hub."""
        assert facts.paused_at is not None
        left = math.inf if facts.retention is None else facts.paused_at + facts.retention - time.time()
        await box.renew(**_lease_that_keeps(left))
        await self._set(facts, due_at=time.time() + min(max(left, 1), _LOOK_SECONDS))

    async def resume(
        self, box: AsyncSandbox, facts: E2bSandboxRecord, timeout: int, reboot: bool = False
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
                        await self.start_services(box, facts)
        return await self.set_timeout(box, facts, timeout)

    async def start_services(self, box: AsyncSandbox, facts: E2bSandboxRecord) -> None:
        if facts.setup.start_cmd or facts.setup.ready_cmd:
            await GuestUser(box, facts.setup, await add_account(box), facts.setup.user).run_start_command()

    async def sweep(self) -> None:
        for facts in await self.store.claim_due():
            self._hub.tasks.spawn(self._see_to(facts), detached=True)

    async def save_unsaved(self) -> None:
        """Store what the database refused earlier."""
        if self._hub.database.writable:
            await self.store.save_unsaved()
            await self.notes.save_unsaved()

    async def _see_to(self, facts: E2bSandboxRecord) -> None:
        try:
            box = await AsyncSandbox.connect(
                facts.sandbox_id, client=self._hub.fleet.client_of(facts.client_id)
            )
            facts = await self._in_step(box, await self.store.get(facts.sandbox_id) or facts)
            if facts.paused_at is not None:
                await self.retain(box, facts)
            elif facts.auto_pause and facts.end_at <= time.time():
                await self.pause(box, facts, facts.auto_pause_memory)
            elif facts.auto_pause:
                await box.renew(**lease_for(facts.timeout, facts))  # an earlier release's would not keep it
                await self._set(facts, due_at=facts.end_at)
            else:
                gone_at = box.info.kept_until or box.info.expires_at
                await self._set(facts, due_at=min(gone_at.timestamp() + 1, time.time() + _LOOK_SECONDS))
        except errors.SandboxNotFoundError as error:
            # A worker that the controller has lost may come back, with its sandboxes.
            if error.code == "sandbox_not_found" or _latest_end(facts) < time.time():
                await self.store.remove(facts.sandbox_id)
        except (errors.TraforettoError, ApiError, E2bError) as error:
            log.warning("e2b_timeout_put_off", sandbox_id=facts.sandbox_id, reason=str(error))

    async def _from_mark(self, holder: KeyHolder, sandbox_id: str) -> E2bSandboxRecord | None:
        """The hub that made it has yet to store it, or has died."""
        with suppress(errors.SandboxNotFoundError):
            box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.client_for(holder))
            if MARK in box.info.tags:
                return await self.store.add_when_possible(facts_of(box, holder.client_id))
        return None

    async def _in_step(self, box: AsyncSandbox, facts: E2bSandboxRecord) -> E2bSandboxRecord:
        """Its owner may have woken it by Traforetto's own API."""
        if facts.paused_at is not None and box.info.state not in PAUSED:
            return await self.set_timeout(box, facts, facts.timeout)
        return facts

    async def _set(self, facts: E2bSandboxRecord, **changes: Any) -> E2bSandboxRecord:
        return await self.store.change(facts.sandbox_id, lambda _: changes)

    def _remember(self, holder: KeyHolder, box: AsyncSandbox) -> _Handle:
        as_owner = partial(AsyncSandbox.connect, box.id, client=self._hub.fleet.client_of(holder.client_id))
        handle = self._handles.setdefault((holder, box.id), _Handle(box, AccountMaker(box, as_owner)))
        if len(self._handles) > _KEPT_HANDLES:
            self._handles.popitem(last=False)
        return handle
