"""Making, showing, moving and deleting sandboxes."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partialmethod
from typing import Any

import structlog

from traforetto.common.api import limits, models
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.gate import Call
from traforetto.common.protocol.placement import Placement
from traforetto.common.tasks import Tasks
from traforetto.worker.drivers.base import ResourceUsage
from traforetto.worker.exec.guest_stats import read_usage
from traforetto.worker.fleet.admission import Admission, Admitted
from traforetto.worker.fleet.heartbeat import Heartbeats
from traforetto.worker.pool.disk_watch import DiskWatch
from traforetto.worker.pool.host_resources import host_cores
from traforetto.worker.sandboxes.lifecycle import Lifecycle, result_of
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.sandboxes.states import AWAKE, Action, check_move

# What a boot takes of the cores, which matters less the more there are beside the event loop's.
_BOOT_SECONDS = 0.05 / max(host_cores() - 1, 1)

ClientLeft = Callable[[], Coroutine[Any, Any, None]]


@dataclass(eq=False, repr=False)
class SandboxOperations:
    _auth: Authenticator
    _sandboxes: SandboxRegistry
    _admission: Admission
    _heartbeats: Heartbeats
    _disk_watch: DiskWatch
    _tasks: Tasks

    async def create(
        self,
        call: Call,
        sealed_ticket: bytes | None,
        body_digest: str,
        parse: Callable[[], models.CreateRequest],
        client_left: ClientLeft,
    ) -> models.Sandbox | Placement:
        """Serve a create that the controller redirected. Its body is parsed only if it matches the ticket."""
        requested_at, ticket = time.monotonic(), self._admission.open_ticket(sealed_ticket)
        structlog.contextvars.bind_contextvars(sandbox_id=ticket.sandbox_id)
        if (ticket.demand.client_id, ticket.demand.body_digest) != (call.caller.client_id, body_digest):
            raise self._admission.not_placed()
        outcome = await self._admission.create(ticket, parse(), requested_at)
        if isinstance(outcome, Placement):
            return outcome
        if not isinstance(outcome, Lifecycle):
            # With an Idempotency-Key, a client that left can come back for its sandbox.
            if ticket.demand.idempotency is None:
                await self._unless_client_leaves(outcome, client_left)
            outcome = await result_of(outcome)
            if outcome.sandbox.record.start_type == "cold":
                call.budget.pacer.add(_BOOT_SECONDS)
        return outcome.sandbox.describe()

    async def fork(self, call: Call, request: models.ForkRequest, client_left: ClientLeft) -> models.Sandbox:
        requested_at, parent = time.monotonic(), self._sandboxes.get(call.sandbox_id)
        call.caller.check_owns(parent.sandbox.record.client_id, "a fork")
        call.budget.pacer.add(2 * _BOOT_SECONDS)  # and a copy
        async with call.budget.background_scan():
            stored = await self._disk_watch.measure(parent.sandbox.guest)
        admitted = await self._admission.fork(
            parent, request, stored.total_bytes if stored else 0, requested_at
        )
        await self._unless_client_leaves(admitted, client_left)
        return (await result_of(admitted)).sandbox.describe()

    async def get_sandbox(self, call: Call) -> models.Sandbox:
        return self._sandboxes.describe(call.sandbox_id)

    async def delete_sandbox(self, call: Call) -> None:
        await self._sandboxes.delete(call.sandbox_id)
        # The caller's next create may need the very capacity or quota that this one frees.
        await self._heartbeats.flush()

    async def renew_lease(self, call: Call, query: models.LeaseQuery) -> models.Sandbox:
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox
        if query.keep_seconds and (query.on_expiry or sandbox.record.on_expiry) != "hibernate":
            raise invalid_request("keep_seconds needs on_expiry to be hibernate")
        sandbox.renew(**query.model_dump(exclude_none=True))
        return sandbox.describe()

    async def _move(self, action: Action, call: Call) -> models.Sandbox:
        if self._sandboxes.record_of(call.sandbox_id).state == "provisioning":
            check_move("provisioning", action)
        lifecycle = self._sandboxes.get(call.sandbox_id)
        if action in ("start", "restart"):
            call.budget.pacer.add(_BOOT_SECONDS)
        await lifecycle.perform(action)
        moved = lifecycle.sandbox.describe()
        await self._heartbeats.flush()
        return moved

    hibernate_sandbox = partialmethod(_move, "hibernate")
    wake_sandbox = partialmethod(_move, "wake")
    stop_sandbox = partialmethod(_move, "stop")
    start_sandbox = partialmethod(_move, "start")
    restart_sandbox = partialmethod(_move, "restart")

    async def get_stats(self, call: Call) -> models.Stats:
        """Measure the sandbox, without waking it."""
        sandbox = self._sandboxes.get(call.sandbox_id).sandbox
        guest, record = sandbox.guest, sandbox.record
        awake = record.state in AWAKE
        if guest.capabilities.measures_usage:
            async with call.budget.background_scan():
                used = await guest.driver.measure(guest.spec)
                stored = await self._disk_watch.measure(guest)
            disk_bytes = used.disk_bytes or (stored.total_bytes if stored else None)
        else:
            used = await read_usage(guest.ssh) if awake else ResourceUsage()
            disk_bytes = used.disk_bytes
        return models.Stats(
            cpu_seconds=used.cpu_seconds,
            memory_used_bytes=used.memory_bytes,
            memory_limit_bytes=guest.spec.memory_mib * limits.MIB,
            disk_used_bytes=disk_bytes,
            uptime_seconds=max((datetime.now(UTC) - record.started_at).total_seconds(), 0) if awake else 0,
        )

    async def create_token(self, call: Call, request: models.TokenRequest) -> models.SandboxToken:
        record, auth, seconds = self._sandboxes.record_of(call.sandbox_id), self._auth, request.ttl_seconds
        expires_at = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=seconds)
        token = None
        if auth.production:
            token = auth.sandbox_token(record.client_id, record.sandbox_id, seconds, call.caller)
        return models.SandboxToken(token=token, expires_at=expires_at)

    async def open_session(self, call: Call, request: models.SessionRequest) -> models.Session:
        async with self._sandboxes.get(call.sandbox_id).use() as sandbox:
            return sandbox.open_session(request.timeout_seconds)

    async def list_sessions(self, call: Call) -> models.SessionList:
        return models.SessionList(sessions=self._sandboxes.get(call.sandbox_id).sandbox.sessions())

    async def get_session(self, call: Call) -> models.Session:
        return self._sandboxes.get(call.sandbox_id).sandbox.session(call.path["session_id"])

    async def close_session(self, call: Call) -> None:
        self._sandboxes.get(call.sandbox_id).sandbox.close_session(call.path["session_id"])

    async def _unless_client_leaves(self, admitted: Admitted, client_left: ClientLeft) -> None:
        """Wait for a create, and undo it if its client leaves, since nobody else would ever learn the id."""
        leaving = self._tasks.spawn(client_left())
        await asyncio.wait([admitted, leaving], return_when=asyncio.FIRST_COMPLETED)
        if leaving.cancel():
            return
        admitted.cancel()
        await self._sandboxes.delete((await result_of(admitted)).sandbox.id)
        raise ApiError("client_left", "the client closed the connection")
