"""The route that ingests a worker's heartbeat, and replies with its warm targets and whatever else it must know."""

import time
from dataclasses import dataclass
from typing import TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.validation import explain
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import read_bytes
from traforetto.common.http.responses import json_response
from traforetto.common.protocol.heartbeats import PROTOCOL_VERSION, Heartbeat, HeartbeatReply, Versioned
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry
from traforetto.controller.webhooks import Webhooks

M = TypeVar("M", bound=BaseModel)
_MAX_REPORT_BYTES = 64 * limits.MIB


@dataclass(eq=False, repr=False)
class HeartbeatRoutes:
    _auth: Authenticator
    _fleet: Fleet
    _webhooks: Webhooks

    async def ingest_heartbeat(self, request: Request, call: Call) -> Response:
        body = await read_bytes(request, None, _MAX_REPORT_BYTES)
        # The version comes first, since another release's report may not be valid here.
        sender = _parse(body, Versioned)
        if self._auth.production and call.caller.client_id != worker_id_for(sender.hostname):
            raise ApiError("forbidden", "this token belongs to a worker with another hostname")
        if sender.protocol != PROTOCOL_VERSION:
            raise self._fleet.registry.reject_version(sender.hostname)
        report, now = _parse(body, Heartbeat), time.monotonic()
        if report.auth_mode != self._auth.mode:
            raise ApiError(
                "auth_mode_mismatch",
                f"the controller is in {self._auth.mode} mode and this worker is in {report.auth_mode} mode; "
                "give both the same JWT secret, or neither",
            )
        self._fleet.config.refresh()
        worker = self._fleet.heartbeat(report, now)
        self._webhooks.publish(report.instance_id, report.events)
        return json_response(self._reply_to(worker, now))

    def _reply_to(self, worker: WorkerEntry, now: float) -> HeartbeatReply:
        fleet, settings = self._fleet, self._fleet.config.settings
        superseded, deleted = fleet.catalog.stale_images_on(worker.worker_id)
        return HeartbeatReply(
            protocol=PROTOCOL_VERSION,
            epoch=fleet.epoch,
            heartbeat_seconds=settings.heartbeat_seconds,
            draining=worker.draining,
            targets=fleet.targets.of(worker, now),
            warmups=fleet.config.warmups,
            console_origins=settings.allowed_origins,
            delivered_events=self._webhooks.take_delivered(worker.report.instance_id),
            wants_all_inventories=worker.worker_id in fleet.catalog.incomplete,
            wants_all_history=settings.allocation == "fewest_misses",
            superseded_images=superseded,
            deleted_images=deleted,
            roster=fleet.members.roster.reply_to(worker.report.roster, fleet.members.settled),
        )


def _parse(body: bytes, model: type[M]) -> M:
    """Validate straight from the bytes, which is cheaper than `parse_body` for a large fleet's many reports."""
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        raise invalid_request(explain(error, model)) from None
