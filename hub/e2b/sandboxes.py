"""Finding a sandbox for its owner, and keeping E2B's timeouts, pauses and retention on top of leases."""

import math
import time
from collections import OrderedDict
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import structlog

from traforetto import AsyncSandbox, errors
from traforetto.common import limits
from traforetto.common.errors import ApiError
from traforetto.hub.context import Hub
from traforetto.hub.e2b.accounts import AccountMaker, add_account
from traforetto.hub.e2b.errors import Refusal, not_running
from traforetto.hub.e2b.guest import Guest
from traforetto.hub.e2b.marks import MARK, facts_of
from traforetto.hub.e2b.store import Facts, Store
from traforetto.hub.keys import KeyHolder

log = structlog.get_logger()
PAUSED = ("hibernating", "stopping", "stopped")
_RENEW_SECONDS = 6 * 3600
_KEPT_HANDLES = 4096
_MOST_KEYS = 16


def lease_for(timeout: int, auto_pause: bool) -> int:
    """One that is to be paused must outlast its timeout, also while no hub runs."""
    return limits.MAX_TTL_SECONDS if auto_pause else max(timeout, 1)


class _Handle(NamedTuple):
    """Only a cache: both parts can be had again."""

    box: AsyncSandbox
    account: AccountMaker


class Sandboxes:
    def __init__(self, hub: Hub) -> None:
        self.store = Store(hub.database, hub.tasks)
        self._hub = hub
        self._handles: OrderedDict[tuple[KeyHolder, str], _Handle] = OrderedDict()

    async def find(self, holder: KeyHolder, sandbox_id: str | None) -> tuple[AsyncSandbox, Facts]:
        """As it is now. One that Traforetto's own API made gets its facts here."""
        facts = await self.store.get(sandbox_id) if sandbox_id else None
        if sandbox_id is None or (facts is not None and facts.client_id != holder.client_id):
            raise not_running(in_guest=False)
        box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.client_for(holder))
        if facts is None:
            facts = await self.store.add(facts_of(box, holder.client_id))
        return box, await self._in_step(box, facts)

    def keep(self, holder: KeyHolder, box: AsyncSandbox) -> None:
        """Spares its first request a look-up."""
        self._remember(holder, box)

    async def guest(self, holder: KeyHolder, sandbox_id: str, user: str | None) -> Guest:
        """For a request that has to reach into it, and that asks for `with_account` if it needs that."""
        facts = await self.store.recent(sandbox_id) or await self._from_mark(holder, sandbox_id)
        if facts is None or facts.client_id != holder.client_id:
            raise not_running(in_guest=True)
        if (handle := self._handles.get((holder, sandbox_id))) is None:
            client = self._hub.fleet.client_for(holder)
            handle = self._remember(holder, await AsyncSandbox.connect(sandbox_id, client=client))
        facts = await self.running(handle.box, facts)
        unmade = None if facts.adopted else handle.account
        return Guest(handle.box, facts.setup, None, user or facts.setup.user, unmade)

    async def running(self, box: AsyncSandbox, facts: Facts) -> Facts:
        """The fleet would wake it at any use, and E2B only does where that was asked for."""
        if facts.paused_at is not None:
            await box.refresh()
            facts = await self._in_step(box, facts)
        if facts.paused_at is None:
            return facts
        if not facts.auto_resume:
            raise not_running(True, "it is paused, and connecting resumes it")
        return await self.resume(box, facts, facts.timeout)

    async def allow_key(self, facts: Facts, key_id: str) -> None:
        if key_id not in facts.key_ids:
            await self.store.change(
                facts.sandbox_id, lambda now: {"key_ids": [*now.key_ids, key_id][-_MOST_KEYS:]}
            )

    async def set_timeout(self, box: AsyncSandbox, facts: Facts, timeout: int) -> Facts:
        await box.renew(lease_for(timeout, facts.auto_pause))
        end_at = time.time() + timeout
        return await self._set(facts, timeout=timeout, end_at=end_at, due_at=end_at, paused_at=None)

    async def pause(self, box: AsyncSandbox, facts: Facts, memory: bool) -> None:
        # The lease first, so that a hub which dies halfway has lost nothing.
        await box.renew(limits.MAX_TTL_SECONDS)
        if box.info.state not in PAUSED:
            await (box.hibernate() if memory else box.stop())
        await self.retain(box, await self._set(facts, paused_at=time.time()))

    async def retain(self, box: AsyncSandbox, facts: Facts) -> None:
        """A lease is at most two days, so a paused sandbox's is renewed for as long as it is to be kept."""
        assert facts.paused_at is not None
        left = math.inf if facts.retention is None else facts.paused_at + facts.retention - time.time()
        await box.renew(math.ceil(min(max(left, 1), limits.MAX_TTL_SECONDS)))
        await self._set(facts, due_at=time.time() + min(max(left, 1), _RENEW_SECONDS))

    async def resume(self, box: AsyncSandbox, facts: Facts, timeout: int, reboot: bool = False) -> Facts:
        boots = reboot or "processes" not in (box.info.kept or ())
        if reboot and box.info.state == "hibernating":
            await box.stop()
        with suppress(errors.InvalidStateError):  # another request has done it
            await (box.start() if box.info.state == "stopped" else box.wake())
            if boots:
                await self.start_services(box, facts)
        return await self.set_timeout(box, facts, timeout)

    async def start_services(self, box: AsyncSandbox, facts: Facts) -> None:
        if facts.setup.start_cmd or facts.setup.ready_cmd:
            await Guest(box, facts.setup, await add_account(box), facts.setup.user).run_start_command()

    async def sweep(self) -> None:
        for facts in await self.store.claim_due():
            self._hub.tasks.spawn(self._see_to(facts), detached=True)

    async def _see_to(self, facts: Facts) -> None:
        try:
            box = await AsyncSandbox.connect(
                facts.sandbox_id, client=self._hub.fleet.client_of(facts.client_id)
            )
            facts = await self._in_step(box, await self.store.get(facts.sandbox_id) or facts)
            if facts.paused_at is not None:
                await self.retain(box, facts)
            elif facts.auto_pause and facts.end_at <= time.time():
                await self.pause(box, facts, facts.auto_pause_memory)
            else:
                due_at = facts.end_at if facts.auto_pause else box.info.expires_at.timestamp() + 1
                await self._set(facts, due_at=due_at)
        except errors.SandboxNotFoundError as error:
            # A worker that the controller has lost may come back, with its sandboxes.
            if error.code == "sandbox_not_found" or facts.due_at + limits.MAX_TTL_SECONDS < time.time():
                await self.store.remove(facts.sandbox_id)
        except (errors.TraforettoError, ApiError, Refusal) as error:
            log.warning("e2b_timeout_put_off", sandbox_id=facts.sandbox_id, reason=str(error))

    async def _from_mark(self, holder: KeyHolder, sandbox_id: str) -> Facts | None:
        """The hub that made it has yet to store it, or has died."""
        with suppress(errors.SandboxNotFoundError):
            box = await AsyncSandbox.connect(sandbox_id, client=self._hub.fleet.client_for(holder))
            if MARK in box.info.tags:
                return await self.store.add(facts_of(box, holder.client_id))
        return None

    async def _in_step(self, box: AsyncSandbox, facts: Facts) -> Facts:
        """Its owner may have woken it by Traforetto's own API."""
        if facts.paused_at is not None and box.info.state not in PAUSED:
            return await self.set_timeout(box, facts, facts.timeout)
        return facts

    async def _set(self, facts: Facts, **changes: Any) -> Facts:
        return await self.store.change(facts.sandbox_id, lambda _: changes)

    def _remember(self, holder: KeyHolder, box: AsyncSandbox) -> _Handle:
        as_owner = partial(AsyncSandbox.connect, box.id, client=self._hub.fleet.client_of(holder.client_id))
        handle = self._handles.setdefault((holder, box.id), _Handle(box, AccountMaker(box, as_owner)))
        if len(self._handles) > _KEPT_HANDLES:
            self._handles.popitem(last=False)
        return handle
