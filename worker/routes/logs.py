"""The route that streams the output of a sandbox's main process as server-sent events."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.models import LogsQuery
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import read_query
from traforetto.common.http.streaming import ClosingStreamingResponse
from traforetto.worker.exec.log_reader import Lines
from traforetto.worker.operations.guest import GuestOperations

_HEADERS = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
_KEEP_ALIVE = b":\n\n"


class LogRoutes:
    def __init__(self, operations: GuestOperations) -> None:
        self._operations = operations

    async def read_logs(self, request: Request, call: Call) -> Response:
        query = read_query(request, LogsQuery)
        return ClosingStreamingResponse(
            _events(self._operations.log(call, query), query.timestamps), _HEADERS, call.budget.pacer
        )


async def _events(
    log: AsyncGenerator[Lines | int | None, None], timestamps: bool
) -> AsyncGenerator[bytes, None]:
    quiet = True
    async with aclosing(log):
        async for item in log:
            if isinstance(item, Lines):
                yield _encoded(item, timestamps)
            elif item is not None:
                yield b'event: exit\ndata: {"exit_code":%d}\n\n' % item
            elif quiet:
                yield _KEEP_ALIVE
            quiet = item is None


def _encoded(lines: Lines, timestamps: bool) -> bytes:
    stamp = f"{datetime.fromtimestamp(lines.time, UTC):%Y-%m-%dT%H:%M:%S.%fZ} " if timestamps else ""
    text = lines.text.decode(errors="replace").replace("\r\n", "\n")[:-1].replace("\n", f"\n\ndata: {stamp}")
    # A bare CR ends a field too, and would let the guest write events of its own.
    text = text.replace("\r", "\ndata: ")
    return f"data: {stamp}{text}\n\n".encode()
