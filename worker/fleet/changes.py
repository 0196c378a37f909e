"""Leaves out of a report what the controller already has."""

import math

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.heartbeats import (
    HEARTBEAT_PATH,
    Fields,
    Heartbeat,
    HeartbeatReply,
    changed_fields,
    decay_over,
)
from traforetto.common.protocol.pools import PoolReport
from traforetto.worker.fleet.controller_client import ControllerClient

_DECAYING = dict.fromkeys(("demand", "demand_by_client", "history"))
_ROUNDING = 2e-4  # of histories, and of the moment at which they were read


class ChangeSender:
    def __init__(self, controller: ControllerClient) -> None:
        self._controller = controller
        self._agreed: tuple[Heartbeat, HeartbeatReply] | None = None

    async def send(self, report: Heartbeat) -> HeartbeatReply:
        """Gives the whole reply. The report must not be changed after that."""
        agreed, self._agreed = self._agreed, None  # so that a whole report follows any failure
        if agreed is not None:
            try:
                return await self._send_sequel(report, *agreed)
            except ApiError as error:
                # That is how a controller says that it lacks the last one, and an older one that it needs all.
                if error.code != "invalid_request":
                    raise
        return self._note(report, await self._controller.post(HEARTBEAT_PATH, report, HeartbeatReply))

    async def _send_sequel(self, report: Heartbeat, last: Heartbeat, reply: HeartbeatReply) -> HeartbeatReply:
        if _only_decayed(last, report):
            counted = ("pools", "history_seconds", "demand_clock")
            report = report.model_copy(update={name: getattr(last, name) for name in counted})
        head = {"hostname": last.hostname, "boot_id": last.boot_id, "follows": last.sequence}
        sequel = Fields(head | {"clock": report.clock} | changed_fields(vars(last), vars(report)))
        return self._note(report, await self._controller.post(HEARTBEAT_PATH, sequel, HeartbeatReply, reply))

    def _note(self, report: Heartbeat, reply: HeartbeatReply) -> HeartbeatReply:
        if reply.takes_sequel:
            self._agreed = report, reply
        return reply


def _only_decayed(last: Heartbeat, report: Heartbeat) -> bool:
    """Whether the controller can work out these pools from the last ones."""
    if last.demand_clock is None or len(last.pools) != len(report.pools):
        return False
    decay = decay_over(report.clock - last.demand_clock)
    return all(_decays_to(before, now, *decay) for before, now in zip(last.pools, report.pools, strict=True))


def _decays_to(before: PoolReport, now: PoolReport, of_demand: float, of_history: list[float]) -> bool:
    return (
        vars(before) | _DECAYING == vars(now) | _DECAYING
        and before.demand_by_client.keys() == now.demand_by_client.keys()
        and before.history.keys() == now.history.keys()
        and all(
            _near(weight * of_demand, now.demand_by_client[client_id])
            for client_id, weight in before.demand_by_client.items()
        )
        and all(
            _near(count * factor, found)
            for client_id, counts in before.history.items()
            for count, factor, found in zip(counts, of_history, now.history[client_id], strict=True)
        )
    )


def _near(expected: float, found: float) -> bool:
    return math.isclose(expected, found, rel_tol=_ROUNDING, abs_tol=_ROUNDING)
