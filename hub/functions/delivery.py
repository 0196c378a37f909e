"""Bounds the memory that functions' responses take while their callers do not read them."""

import asyncio

from starlette.requests import Request

from traforetto.common.api.errors import no_capacity
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.http.gate import Call
from traforetto.common.http.serving.connection import connection_of
from traforetto.hub.functions.outcomes import RunOutcome

_SMALL_BYTES = 32 * KIB
_UNREAD_BYTES = 64 * MIB  # of one app
_READ_SECONDS = 120
_COUNTER = "unread responses"
_DROPPED = "the function has run, but its answer was dropped: too many of this app's wait to be read"


def hold_response(call: Call, request: Request, outcome: RunOutcome) -> RunOutcome:
    """Count a response against its app until the call ends. Past the bound, a large one becomes a 503."""
    size, held = len(outcome.body), call.budget.shared_slots
    if size > _SMALL_BYTES:
        if held[_COUNTER] + size > _UNREAD_BYTES:
            return RunOutcome(outcome.run_id, no_capacity(_DROPPED))
        held[_COUNTER] += size
        call.callback(held.subtract, {_COUNTER: size})
        abort = asyncio.get_running_loop().call_later(_READ_SECONDS, connection_of(request.scope).abort)
        call.callback(abort.cancel)
    return outcome
