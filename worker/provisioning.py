"""Turns a ticket into a sandbox that is ready for use."""

import asyncio
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from traforetto.common.errors import ApiError
from traforetto.common.fleet import Ticket, Warmup, usage_of
from traforetto.common.models import CreateRequest, StartType
from traforetto.worker import shell
from traforetto.worker.context import WorkerContext
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.guests import Guest, Guests
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.pool import Pool
from traforetto.worker.records import NetworkPolicy, SandboxRecord
from traforetto.worker.sandbox import Sandbox

_CLONE_SECONDS = 900


@dataclass(frozen=True)
class Order:
    ticket: Ticket
    request: CreateRequest
    warmup: Warmup
    requested_at: float
    parent: Lifecycle | None = None


class Provisioner:
    def __init__(self, context: WorkerContext, guests: Guests, pool: Pool) -> None:
        self._context = context
        self._guests = guests
        self._pool = pool

    def draft(self, order: Order) -> SandboxRecord:
        """The record as it shows while there is no guest yet."""
        ticket, request, now = order.ticket, order.request, datetime.now(UTC)
        memory_mib = usage_of(ticket.key.cpu, self._pool.leases.total).memory_mib
        return SandboxRecord(
            sandbox_id=ticket.sandbox_id,
            client_id=ticket.demand.client_id,
            guest=GuestSpec(guest_id="", **ticket.key._asdict(), image_version="", memory_mib=memory_mib),
            state="provisioning",
            start_type="cold",
            created_at=now,
            started_at=now,
            expires_at=now + timedelta(seconds=request.ttl_seconds),
            network=self._network_for(order),
            name=request.name,
            tags=request.tags,
            env=request.env,
            idle_timeout_seconds=request.idle_timeout_seconds,
            command=request.command,
            workdir=request.workdir or (_folder_for(request.repo) if request.repo else None),
            idempotency=ticket.demand.idempotency,
            body_digest=ticket.demand.body_digest,
        )

    async def provision(self, order: Order, draft: SandboxRecord) -> Lifecycle:
        guest, start_type = await self._guest_for(order)
        record = draft.model_copy(update={"guest": guest.spec, "start_type": start_type})
        sandbox = Sandbox(self._context, record, guest, order.requested_at)
        lifecycle = Lifecycle(self._context, sandbox, self._guests, self._pool)
        try:
            if order.request.repo is not None:
                await _clone(sandbox, order.request.repo, order.request.branch)
            await lifecycle.start_main()
            # The lease runs from when the sandbox can be used, however long its boot took.
            sandbox.record.state = "running"
            sandbox.renew(order.request.ttl_seconds)
        except BaseException:
            sandbox.main.close()
            self._guests.discard(guest)
            raise
        sandbox.touch()
        lifecycle.watch()
        if order.parent is None:
            self._pool.demand.record(guest.spec.key, time.monotonic())
        self._context.metrics.sandbox_ready(guest.spec, start_type, time.monotonic() - order.requested_at)
        return lifecycle

    async def _guest_for(self, order: Order) -> tuple[Guest, StartType]:
        if order.parent is None:
            return await self._pool.acquire(order.ticket.key, order.warmup)
        guest = self._guests.new(order.ticket.key, order.parent.sandbox.guest.spec.image_version)
        copying = None
        try:
            await self._pool.take_room(guest)
            self._guests.record(guest)
            # A copy that was cut short could leave the parent paused, so it is left to finish.
            copying = self._context.tasks.spawn(order.parent.copy_disk_to(guest.spec))
            await asyncio.shield(copying)
            await self._guests.boot(guest, order.warmup)
        except BaseException:
            self._guests.discard(guest, after=copying)
            raise
        return guest, "cold"

    def _network_for(self, order: Order) -> NetworkPolicy:
        if not self._guests.drivers[order.ticket.key.virtualization].traits.enforces_network:
            return "unrestricted"
        return order.request.network or self._context.settings.default_network or "public"


def _folder_for(repo: str) -> str:
    name = re.split(r"[/:]", repo.rstrip("/"))[-1].removesuffix(".git")
    return name if re.fullmatch(r"\w[\w.-]*", name) else "repo"


async def _clone(sandbox: Sandbox, repo: str, branch: str | None) -> None:
    words = ["git", "clone", "--quiet", *(["--branch", branch] if branch else []), "--", repo]
    launcher = f"{{}} {shell.path_word(sandbox.record.workdir or '.')}"
    script = shell.command_script(words, {"GIT_TERMINAL_PROMPT": "0", **sandbox.env}, None, launcher)
    channel, _ = await shell.start_command(sandbox.guest.link, script, words, None)
    async with shell.answering_within(_CLONE_SECONDS):
        finished = await shell.finish(sandbox.guest.link, channel)
    if finished.code != 0:
        raise ApiError(400, "clone_failed", f"repo: git could not clone it: {finished.complaint}")
