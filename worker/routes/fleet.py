"""The routes that only the controller calls: lists of sandboxes, images and volumes, and cleanup."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import limits
from traforetto.common.auth.callers import Caller, Scope, fleet_member
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import M, parse_body, read_bytes
from traforetto.common.http.responses import json_response
from traforetto.common.protocol.fan_out import CONTROLLER_PROOF_HEADER, ListRequest
from traforetto.common.protocol.inventories import ImageLookup, VolumeLookup
from traforetto.worker.fleet.admission import Admission
from traforetto.worker.fleet.heartbeat import Heartbeats
from traforetto.worker.operations.storage import StorageOperations
from traforetto.worker.sandboxes.registry import SandboxRegistry

_BODY_BYTES = 4 * limits.REQUEST_HEAD_BYTES  # a list's query, with its escapes


@dataclass(eq=False, repr=False)
class FleetRoutes:
    _admission: Admission
    _heartbeats: Heartbeats
    _sandboxes: SandboxRegistry
    _storage: StorageOperations

    def __post_init__(self) -> None:
        self.show_held_image = partial(_serve, self._storage.show_held_image, ImageLookup)
        self.list_pushed_images = partial(_serve, self._storage.list_pushed_images, ImageLookup)
        self.delete_held_image = partial(_serve, self._storage.delete_held_image, ImageLookup)
        self.make_volume = partial(_serve, self._storage.make_volume, VolumeLookup)
        self.measure_volume = partial(_serve, self._storage.measure_volume, VolumeLookup)
        self.delete_held_volume = partial(_serve, self._storage.delete_held_volume, VolumeLookup)

    async def identify(self, request: Request) -> Caller:
        """Check that the controller sent the request. Its proof covers the body, so that is read first."""
        request.state.body = body = await read_bytes(request, None, _BODY_BYTES)
        proof = request.headers.get(CONTROLLER_PROOF_HEADER, "")
        self._admission.check_controller_proof(proof, request.scope["path"].encode() + body)
        return fleet_member("controller", Scope.QUERY)

    async def list_for_controller(self, request: Request, call: Call) -> Response:
        wanted = parse_body(request.state.body, ListRequest)
        encoded, size, cut_short = [], 0, b"false"
        for sandbox in self._sandboxes.matching(wanted):
            if size > limits.LIST_PAGE_BYTES:
                cut_short = b"true"
                break
            encoded.append(sandbox.model_dump_json().encode())
            size += len(encoded[-1])
            if not len(encoded) % 20:
                await call.budget.pacer.next_step()
        return json_response(b'{"sandboxes":[%b],"cut_short":%b}' % (b",".join(encoded), cut_short))

    async def clean_up_for_controller(self, request: Request, call: Call) -> Response:
        return json_response(await self._sandboxes.cleanup())

    async def sync_roster(self, request: Request, call: Call) -> Response:
        await self._heartbeats.sync_roster()
        return json_response(b"{}")


async def _serve(
    serve: Callable[[M], Awaitable[BaseModel]], model: type[M], request: Request, call: Call
) -> Response:
    return json_response(await serve(parse_body(request.state.body, model)))
