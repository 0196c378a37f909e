"""The main process's output, as server-sent events."""

from collections import deque
from collections.abc import AsyncGenerator
from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from traforetto.common import limits
from traforetto.common.models import LogsQuery
from traforetto.common.requests import read_query
from traforetto.worker.main_process import Line
from traforetto.worker.routes.access import SANDBOX, Access
from traforetto.worker.routes.streaming import Streamed
from traforetto.worker.sandbox import Sandbox

_HEADERS = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
_KEEP_ALIVE = b":\n\n"
_BATCH_BYTES = 64 * limits.KIB


class LogRoutes:
    def __init__(self, access: Access) -> None:
        self._access = access

    def table(self) -> list[BaseRoute]:
        return [Route(f"{SANDBOX}/logs", self.logs, methods=["GET"])]

    async def logs(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request).sandbox
        return Streamed(_events(sandbox, read_query(request, LogsQuery)), _HEADERS)


async def _events(sandbox: Sandbox, query: LogsQuery) -> AsyncGenerator[bytes, None]:
    def following() -> bool:
        record = sandbox.record
        may_print = record.command is not None and record.exit_code is None
        return query.follow and may_print and not sandbox.gone and record.state not in ("stopped", "error")

    backlog: deque[Line] | None = None if query.tail is None else deque(maxlen=query.tail)
    batch = bytearray()
    with sandbox.visit(counts_as_use=False):
        async for line in sandbox.main.lines(following):
            if line is None:
                batch += b"".join(_event(kept, query) for kept in backlog or ())
                backlog = None
            elif backlog is not None:
                backlog.append(line)
            else:
                batch += _event(line, query)
            if line is None or len(batch) > _BATCH_BYTES:
                yield bytes(batch) or _KEEP_ALIVE
                batch.clear()
        batch += b"".join(_event(kept, query) for kept in backlog or ())
        if sandbox.record.exit_code is not None:
            batch += b'event: exit\ndata: {"exit_code":%d}\n\n' % sandbox.record.exit_code
        yield bytes(batch)


def _event(line: Line, query: LogsQuery) -> bytes:
    stamp = f"{datetime.fromtimestamp(line.time, UTC):%Y-%m-%dT%H:%M:%S.%fZ} " if query.timestamps else ""
    # A bare CR ends a field too, and would let the guest write events of its own.
    text = line.text.replace("\r", "\ndata: ")
    return f"data: {stamp}{text}\n\n".encode()
