"""Honours the controller's tickets, and sends a create on when this worker cannot take it after all."""

import asyncio
import time

from pydantic import ValidationError

from traforetto.common import limits
from traforetto.common.errors import ApiError, no_capacity
from traforetto.common.fleet import Demand, Placement, Ticket, Warmup
from traforetto.common.models import CreateRequest, ForkRequest
from traforetto.common.placing import TICKET_CONTEXT
from traforetto.common.replay import ReplayGuard
from traforetto.common.sealing import Sealer
from traforetto.worker.context import WorkerContext
from traforetto.worker.drivers.base import Forking
from traforetto.worker.heartbeat import Heartbeats
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.provisioning import Order
from traforetto.worker.sandboxes import Sandboxes

_PROOF_SECONDS = 60

Admitted = asyncio.Task[Lifecycle]


class Admission:
    def __init__(
        self, context: WorkerContext, sealer: Sealer, heartbeats: Heartbeats, sandboxes: Sandboxes
    ) -> None:
        self._context = context
        self._sealer = sealer
        self._heartbeats = heartbeats
        self._sandboxes = sandboxes
        self._used_tickets = ReplayGuard(context.settings.replay_cache_size)

    def open_ticket(self, sealed: bytes | None) -> Ticket:
        opened = self._sealer.open(sealed or b"", TICKET_CONTEXT)
        try:
            return Ticket.model_validate_json(opened[0] if opened else b"")
        except ValidationError:
            raise self.not_placed() from None

    def not_placed(self) -> ApiError:
        controller = self._context.settings.controller
        return ApiError(
            403, "not_placed", f"send this create to the controller, {controller}, and follow its 307"
        )

    def check_controller_proof(self, proof: str, context: bytes) -> None:
        opened = self._sealer.open(proof.encode("latin-1"), context)
        if opened is None or abs(float(opened[0]) - time.monotonic()) > _PROOF_SECONDS:
            raise ApiError(403, "forbidden", "only the controller may call this route")

    async def create(
        self, ticket: Ticket, request: CreateRequest, requested_at: float
    ) -> Admitted | Lifecycle | Placement:
        """A new sandbox on its way, the one that the same Idempotency-Key made, or another worker to try."""
        while True:
            if self._heartbeats.draining:
                await self._heartbeats.flush()  # the controller placed this here, so the drain may be over
            await self._learn_warmup(ticket)
            if (earlier := await self._sandboxes.made_earlier(ticket)) is not None:
                return earlier
            demand = ticket.demand.model_copy(update={"hops": ticket.demand.hops + 1})
            if (warmup := self._redeem(ticket)) is not None:
                order = Order(ticket, request, warmup, requested_at)
                if not self._heartbeats.draining and (admitted := self._sandboxes.admit(order)):
                    return admitted
                demand.refused_by = [*demand.refused_by, self._context.worker_id]
            if not self._sandboxes.has(ticket.sandbox_id):
                self._context.news.settle(ticket.sandbox_id)
            if demand.hops > limits.MAX_PLACEMENT_HOPS:
                raise no_capacity("the fleet kept changing under this create; try again")
            placement = await self._heartbeats.place(demand)
            if placement.worker_id != self._context.worker_id:
                return placement
            ticket = self.open_ticket(placement.sealed_ticket.encode())

    async def fork(self, parent: Lifecycle, request: ForkRequest, requested_at: float) -> Admitted:
        """The controller places a fork too, so that quotas count it."""
        record = parent.sandbox.record
        if not isinstance(parent.sandbox.guest.driver, Forking):
            message = f"{record.guest.virtualization} sandboxes cannot fork; container and qemu ones can"
            raise ApiError(400, "unsupported", message)
        demand = Demand(
            client_id=record.client_id, **record.guest.key._asdict(), only_worker=self._context.worker_id
        )
        ticket = self.open_ticket((await self._heartbeats.place(demand)).sealed_ticket.encode())
        await self._learn_warmup(ticket)
        inherited = CreateRequest.model_construct(
            ttl_seconds=request.ttl_seconds,
            name=request.name,
            tags=request.tags if "tags" in request.model_fields_set else record.tags,
            env=record.env,
            network=None if record.network == "unrestricted" else record.network,
            idle_timeout_seconds=record.idle_timeout_seconds,
        )
        warmup = self._redeem(ticket)
        if warmup and (
            admitted := self._sandboxes.admit(Order(ticket, inherited, warmup, requested_at, parent))
        ):
            return admitted
        self._context.news.settle(ticket.sandbox_id)
        raise no_capacity("a fork runs beside its parent, and that worker has no room; try again")

    async def _learn_warmup(self, ticket: Ticket) -> None:
        reply = self._heartbeats.reply
        if reply is None or reply.epoch != ticket.epoch or ticket.warmup_digest not in reply.warmups:
            await self._heartbeats.flush(self._context.settings.heartbeat_seconds + 2)

    def _redeem(self, ticket: Ticket) -> Warmup | None:
        """The ticket's warmup, if the controller still holds room for it and it has not been used."""
        reply, now = self._heartbeats.reply, time.monotonic()
        if reply is None or (ticket.epoch, ticket.boot_id) != (reply.epoch, self._heartbeats.boot_id):
            return None
        if now > ticket.deadline or ticket.warmup_digest not in reply.warmups:
            return None
        if not self._used_tickets.first_use(ticket.sandbox_id.encode(), now + _PROOF_SECONDS, now, now):
            return None
        return Warmup(reply.warmups[ticket.warmup_digest].script, ticket.warmup_timeout_seconds)
