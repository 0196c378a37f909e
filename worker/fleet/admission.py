"""Admits a create by the controller's ticket, or has it placed elsewhere if this worker cannot take it after all."""

import asyncio
import time
from dataclasses import dataclass

from pydantic import ValidationError

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, no_capacity
from traforetto.common.api.ids import OWNER_TAG_PREFIX
from traforetto.common.api.models import CreateRequest, ForkRequest
from traforetto.common.auth.replay import ReplayGuard
from traforetto.common.auth.sealing import Sealer
from traforetto.common.protocol import placement
from traforetto.common.protocol.placement import Placement, PlacementRequest, Ticket
from traforetto.common.protocol.pools import Warmup
from traforetto.worker.fleet.controller_client import ControllerClient
from traforetto.worker.fleet.heartbeat import Heartbeats
from traforetto.worker.sandboxes.lifecycle import Lifecycle
from traforetto.worker.sandboxes.outbox import Outbox
from traforetto.worker.sandboxes.provisioning import ProvisionRequest
from traforetto.worker.sandboxes.registry import SandboxRegistry
from traforetto.worker.storage.sources import FreshImage, UsedDisk

_PROOF_SECONDS = 60

Admitted = asyncio.Task[Lifecycle]


@dataclass(eq=False, repr=False)
class Admission:
    _worker_id: str
    _sealer: Sealer
    _used_tickets: ReplayGuard
    _controller: ControllerClient
    _heartbeats: Heartbeats
    _outbox: Outbox
    _sandboxes: SandboxRegistry

    def open_ticket(self, sealed: bytes | None) -> Ticket:
        opened = self._sealer.open(sealed or b"", placement.TICKET_CONTEXT)
        try:
            return Ticket.model_validate_json(opened[0] if opened else b"")
        except ValidationError:
            raise self.not_placed() from None

    def not_placed(self) -> ApiError:
        controller = self._controller.url
        return ApiError("not_placed", f"send this create to the controller, {controller}, and follow its 307")

    def check_controller_proof(self, proof: str, context: bytes) -> None:
        opened = self._sealer.open(proof.encode("latin-1"), context)
        if opened is None or abs(float(opened[0]) - time.monotonic()) > _PROOF_SECONDS:
            raise ApiError("forbidden", "only the controller may call this route")

    async def create(
        self, ticket: Ticket, request: CreateRequest, requested_at: float
    ) -> Admitted | Lifecycle | Placement:
        """Start the sandbox, find the one that the same Idempotency-Key made, or return another worker to try."""
        while True:
            if self._heartbeats.draining:
                await self._heartbeats.flush()  # the controller placed this here, so the drain may be over
            await self._learn_warmup(ticket)
            if (earlier := await self._sandboxes.made_earlier(ticket)) is not None:
                return earlier
            demand = ticket.demand.model_copy(update={"hops": ticket.demand.hops + 1})
            local_error = None
            try:
                if (warmup := self._redeem(ticket)) is not None:
                    demand.refused_by = [*demand.refused_by, self._worker_id]
                    memory_mib = self._sandboxes.unusual_memory(ticket.key, request.memory_mib)
                    source = FreshImage(ticket.key, warmup, memory_mib)
                    order = ProvisionRequest(ticket, _with_real_names(request, ticket), source, requested_at)
                    admitted = None if self._heartbeats.draining else self._sandboxes.admit(order)
                    if admitted:
                        return admitted
            except ApiError as error:
                local_error = error
            finally:
                self._settle_unless_admitted(ticket)
            try:
                placed = await self._place(demand)
            except ApiError as error:
                # The controller knows that no worker has capacity, but not why this worker had none.
                raise (local_error if local_error and error.code == "no_capacity" else error) from None
            if placed.worker_id != self._worker_id:
                return placed
            ticket = self.open_ticket(placed.sealed_ticket.encode())

    async def fork(
        self, parent: Lifecycle, request: ForkRequest, disk_bytes: int, requested_at: float
    ) -> Admitted:
        """Start a fork of `parent`. The controller places it too, so that quotas count it."""
        record = parent.sandbox.record
        if not parent.sandbox.guest.driver.capabilities.can_fork:
            kind = record.guest.virtualization
            message = f"{kind} sandboxes cannot fork; container, qemu and cloud-hypervisor ones can"
            raise ApiError("unsupported", message)
        demand = PlacementRequest(
            client_id=record.client_id,
            **record.guest.key._asdict(),
            memory_mib=record.guest.memory_mib,
            only_worker=self._worker_id,
            image_asked=record.image_asked,
            volumes=record.volume_names,
        )
        ticket = self.open_ticket((await self._place(demand)).sealed_ticket.encode())
        await self._learn_warmup(ticket)
        tags = {name: value for name, value in record.tags.items() if not name.startswith(OWNER_TAG_PREFIX)}
        inherited = CreateRequest.model_construct(
            ttl_seconds=request.ttl_seconds,
            on_expiry=request.on_expiry,
            keep_seconds=request.keep_seconds,
            name=request.name,
            tags=request.tags if "tags" in request.model_fields_set else tags,
            env=record.env,
            memory_mib=record.guest.memory_mib,
            network=None if record.network == "unrestricted" else record.network,
            idle_timeout_seconds=record.idle_timeout_seconds,
            volumes=record.volumes,
            image_user=record.user is not None,
        )
        order = ProvisionRequest(
            ticket, inherited, UsedDisk(record.guest, disk_bytes, parent.copy_disk_to), requested_at
        )
        try:
            if self._redeem(ticket) and (admitted := self._sandboxes.admit(order)):
                return admitted
        finally:
            self._settle_unless_admitted(ticket)
        raise no_capacity("a fork runs beside its parent, and that worker has no room; try again")

    async def _place(self, demand: PlacementRequest) -> Placement:
        if demand.hops > limits.MAX_PLACEMENT_HOPS:
            raise no_capacity("the fleet kept changing under this create; try again")
        await self._heartbeats.flush(surely=True)
        self._heartbeats.check_version()
        return await self._controller.post(placement.PLACE_PATH, demand, Placement)

    def _settle_unless_admitted(self, ticket: Ticket) -> None:
        if not self._sandboxes.has(ticket.sandbox_id):
            self._outbox.settle(ticket.sandbox_id)

    async def _learn_warmup(self, ticket: Ticket) -> None:
        reply = self._heartbeats.reply
        if reply is None or reply.epoch != ticket.epoch or ticket.warmup_digest not in reply.warmups:
            await self._heartbeats.flush(surely=True)

    def _redeem(self, ticket: Ticket) -> Warmup | None:
        """Use up the ticket and return its warmup, or None if it was used before or its reservation is gone."""
        reply, now = self._heartbeats.reply, time.monotonic()
        if reply is None or (ticket.epoch, ticket.boot_id) != (reply.epoch, self._heartbeats.boot_id):
            return None
        if now > ticket.deadline or ticket.warmup_digest not in reply.warmups:
            return None
        client_id, use_id = ticket.demand.client_id, ticket.sandbox_id.encode()
        if not self._used_tickets.first_use(client_id, use_id, now + _PROOF_SECONDS, now, now):
            return None
        return Warmup(reply.warmups[ticket.warmup_digest].script, ticket.warmup_timeout_seconds)


def _with_real_names(request: CreateRequest, ticket: Ticket) -> CreateRequest:
    """The request, with each volume named as this worker knows it."""
    if not ticket.volume_names:
        return request
    volumes = {
        path: mount.model_copy(update={"name": ticket.volume_names.get(mount.name, mount.name)})
        for path, mount in request.volumes.items()
    }
    return request.model_copy(update={"volumes": volumes})
