"""Takes workers' reports and answers them. Either way, a message may hold only what has changed."""

import time
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.validation import explain
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import parse_body, read_bytes
from traforetto.common.http.responses import json_response, no_content
from traforetto.common.protocol.heartbeats import (
    DiskReport,
    Fields,
    Heartbeat,
    HeartbeatDelta,
    changed_fields,
)
from traforetto.controller.config import LiveConfig
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry
from traforetto.controller.webhooks import Webhooks

M = TypeVar("M", bound=BaseModel)
_REPORT_BYTES = 64 * limits.MIB
_SEQUEL_FIELDS = frozenset(HeartbeatDelta.model_fields)


class HeartbeatRoutes:
    def __init__(self, config: LiveConfig, auth: Authenticator, fleet: Fleet, webhooks: Webhooks) -> None:
        self._config = config
        self._auth = auth
        self._fleet = fleet
        self._webhooks = webhooks

    async def hear_heartbeat(self, request: Request, call: Call) -> Response:
        fields = parse_body(await read_bytes(request, None, _REPORT_BYTES), Fields).root
        reply = self.answer(fields, call.caller.client_id, time.monotonic())
        return json_response(Fields.model_construct(reply)) if reply else no_content()

    def answer(self, fields: dict[str, Any], sender: str, now: float) -> dict[str, Any]:
        self._config.refresh()
        if "follows" in fields:
            worker = self._hear_sequel(fields, sender, now)
            report, known = worker.report, worker.reply
        else:
            report, known = _validated(Heartbeat, fields), {}
            worker = self._hear(report, sender, now)
        self._webhooks.publish(report.instance_id, report.events)
        reply = self._reply_to(worker, now)
        if report is worker.report:  # or a later one has overtaken it
            worker.reply, reply["takes_sequel"] = reply, True
        return changed_fields(known, reply)

    def _hear(self, report: Heartbeat, sender: str, now: float) -> WorkerEntry:
        if report.auth_mode != self._auth.mode:
            raise ApiError(
                "auth_mode_mismatch",
                f"the controller is in {self._auth.mode} mode and this worker is in {report.auth_mode} mode; "
                "give both the same JWT secret, or neither",
            )
        self._check_sender(sender, worker_id_for(report.hostname))
        return self._fleet.heartbeat(report, now)

    def _hear_sequel(self, fields: dict[str, Any], sender: str, now: float) -> WorkerEntry:
        sequel = _validated(HeartbeatDelta, fields)
        self._check_sender(sender, worker_id := worker_id_for(sequel.hostname))
        worker = self._fleet.registry.workers.get(worker_id)
        if worker is None or not sequel.comes_after(last := worker.report):
            raise invalid_request("follows: that is not this worker's last report here; send a whole one")
        disk = sequel.disk if "disk" in fields else last.disk
        quiet = fields.keys() <= _SEQUEL_FIELDS and _refusals(disk) == _refusals(last.disk)
        # Placement has set a silent worker aside, and a report that settles or holds something acts each time.
        if quiet and self._fleet.registry.available(worker, now) and not (last.settled or last.holdings):
            vars(last).update(sequence=sequel.sequence, clock=sequel.clock, disk=disk)
            worker.heard_at = now
            return worker
        return self._hear(_validated(Heartbeat, vars(last) | fields), sender, now)

    def _check_sender(self, sender: str, worker_id: str) -> None:
        if self._auth.production and sender != worker_id:
            raise ApiError("forbidden", "this token belongs to a worker with another hostname")

    def _reply_to(self, worker: WorkerEntry, now: float) -> dict[str, Any]:
        """The fields of a HeartbeatReply."""
        fleet, settings = self._fleet, self._config.settings
        superseded, deleted = fleet.catalog.news_for(worker.worker_id)
        roster = worker.report.roster
        return {
            "epoch": fleet.epoch,
            "heartbeat_seconds": settings.heartbeat_seconds,
            "draining": worker.draining,
            "targets": fleet.targets.of(worker, now),
            "warmups": self._config.warmups,
            "console_origins": settings.allowed_origins,
            "delivered_events": self._webhooks.take_delivered(worker.report.instance_id),
            "wants_all_holdings": worker.worker_id in fleet.catalog.incomplete,
            "wants_all_history": settings.allocation == "fewest_misses",
            "superseded_images": superseded,
            "deleted_images": deleted,
            "roster": roster and fleet.members.roster.reply_to(roster, fleet.members.settled),
        }


def _refusals(disk: DiskReport | None) -> object:
    return disk and (disk.full, disk.full_for)


def _validated(model: type[M], fields: dict[str, Any]) -> M:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise invalid_request(explain(error, model)) from None
