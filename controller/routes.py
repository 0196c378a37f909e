"""The controller's routes that create and list sandboxes, serve workers' placements and saves, and give its health."""

import time
from dataclasses import dataclass

import structlog
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import CreateRequest, ListQuery
from traforetto.common.api.storage import SAVED, Reference
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http import requests
from traforetto.common.http.gate import Call
from traforetto.common.http.public_routes import Status
from traforetto.common.http.responses import json_response
from traforetto.common.protocol.inventories import SavePermit, SaveRequest
from traforetto.common.protocol.placement import TICKET_CONTEXT, Placement, PlacementRequest, redirect_to
from traforetto.common.telemetry.instruments import Labels, Telemetry
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.images import ImageRoutes
from traforetto.controller.volumes import VolumeRoutes


@dataclass(eq=False, repr=False)
class ControllerRoutes:
    _auth: Authenticator
    _fleet: Fleet
    _fan_out: FanOut
    _images: ImageRoutes
    _volumes: VolumeRoutes
    _telemetry: Telemetry

    def __post_init__(self) -> None:
        telemetry = self._telemetry
        self._placement_seconds = telemetry.histogram(
            "controller.placement.duration_seconds", "Time to choose a worker"
        )
        self._no_capacity = telemetry.counter(
            "controller.no_capacity.total", "Creates refused for want of room"
        )
        telemetry.gauge("controller.worker.up", "1 while a known worker reports, else 0", self._liveness)

    async def create_sandbox(self, request: Request, call: Call) -> Response:
        caller = call.caller
        requests.refuse_query(request)
        body = await requests.read_bytes(request, call)
        wanted = requests.parse_body(body, CreateRequest)
        settings = self._fleet.config.settings
        virtualization = wanted.virtualization or settings.default_virtualization
        default_image = settings.default_image if virtualization == settings.default_virtualization else None
        placement = PlacementRequest(
            client_id=caller.client_id,
            virtualization=virtualization,
            image=wanted.image or default_image,
            cpu=wanted.cpu,
            memory_mib=wanted.memory_mib,
            needs_network_policy=wanted.network is not None,
            idempotency=requests.idempotency_of(request, caller.client_id),
            body_digest=requests.digest(body),
            volumes=sorted({mount.name for mount in wanted.volumes.values()}),
        )
        if placement.idempotency:
            await self._fleet.wait_if_new()
        if placement.volumes:
            await self._fleet.wait_until_known()
        if placement.image and placement.image.startswith(SAVED):
            await self._pin_saved_image(call, placement, wanted.virtualization)
        with self._telemetry.span("placement", virtualization=placement.virtualization, cpu=placement.cpu):
            return redirect_to(self._place(placement), self._auth, request.headers.get("authorization"))

    async def place_for_worker(self, request: Request, call: Call) -> Response:
        """Place a create again for a worker that turned out full, or place a fork."""
        placement = requests.parse_body(await requests.read_bytes(request, None), PlacementRequest)
        with self._telemetry.span("placement", virtualization=placement.virtualization, cpu=placement.cpu):
            return json_response(self._place(placement))

    async def permit_save(self, request: Request, call: Call) -> Response:
        """Let a worker write an image or a volume. It retries on `worker_unavailable`, so this waits only briefly."""
        wanted = requests.parse_body(await requests.read_bytes(request, None), SaveRequest)
        worker, now = self._fleet.registry.workers.get(wanted.worker_id), time.monotonic()
        if not self._fleet.knows_all(now):
            raise self._fleet.registry.still_starting()
        if worker is None or not self._fleet.members.is_present(worker.report.instance_id):
            raise self._fleet.registry.unavailable("the worker that has to do this is not reporting")
        if wanted.volume_mib is None:
            permit = self._images.permit(worker, wanted)
        else:
            self._volumes.claim_name(worker, wanted, wanted.volume_mib)
            permit = SavePermit(stamp=0)
        if not Reference(wanted.name).is_step:
            await self._fan_out.confirm_roster(
                max(1.5 * self._fleet.config.settings.heartbeat_seconds, 3), worker.worker_id
            )
        return json_response(permit)

    async def list_sandboxes(self, request: Request, call: Call) -> Response:
        query, caller = requests.read_query(request, ListQuery), call.caller
        await self._fleet.wait_if_new()
        if time.monotonic() < self._fleet.registry.settled_at:
            raise self._fleet.registry.still_starting()
        await call.enter_async_context(call.budget.scans)  # until its response has been read
        return json_response(await self._fan_out.sandboxes(None if caller.admin else caller.client_id, query))

    def health(self) -> dict[str, Status]:
        registry, now = self._fleet.registry, time.monotonic()
        reporting = [registry.available(worker, now) for worker in registry.workers.values()]
        complete = all(reporting) and not self._fleet.members.missing() and not registry.incompatible
        return {
            "api": "ok",
            "config": "degraded" if self._fleet.config.broken else "ok",
            "workers": "ok" if reporting and complete else "degraded",
        }

    def health_detail(self) -> str | None:
        error = self._fleet.registry.version_error()
        return error.message if error else None

    def _liveness(self) -> list[tuple[float, Labels]]:
        registry, now = self._fleet.registry, time.monotonic()
        workers = list(registry.workers.values())
        return [(int(registry.available(one, now)), {"worker_id": one.worker_id}) for one in workers]

    async def _pin_saved_image(
        self, call: Call, placement: PlacementRequest, virtualization_asked: str | None
    ) -> None:
        """Replace a saved image's name by its digest, which is part of the pool's key, and take its virtualization."""
        reference = Reference.parse(placement.image or "")
        image = await self._images.resolve(call, reference) if reference else None
        if image is None:
            raise ApiError(
                "image_unavailable", f"image: you have no {placement.image}; GET /images lists yours"
            )
        if virtualization_asked not in (None, image.virtualization):
            message = f"virtualization: {placement.image} was saved from a {image.virtualization} sandbox; leave it out"
            raise ApiError("unsatisfiable", message)
        placement.image_asked, placement.image = placement.image, str(image.reference)
        placement.virtualization, placement.image_pushed = image.virtualization, image.pushed_to is not None

    def _place(self, placement: PlacementRequest) -> Placement:
        self._fleet.config.refresh()
        started_at = time.monotonic()
        result = "placed"
        try:
            worker, ticket = self._fleet.place(placement, started_at)
        except ApiError as error:
            result = error.code
            if error.code == "no_capacity":
                self._no_capacity.add({})
            raise
        finally:
            self._placement_seconds.record(time.monotonic() - started_at, {"result": result})
        structlog.contextvars.bind_contextvars(worker_id=worker.worker_id, sandbox_id=ticket.sandbox_id)
        sealed = worker.sealer.seal(ticket.model_dump_json(exclude_defaults=True).encode(), TICKET_CONTEXT)
        return Placement(worker_id=worker.worker_id, url=worker.report.url, sealed_ticket=sealed.decode())
