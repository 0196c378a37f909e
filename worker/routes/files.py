"""Routes that move and list files, and that stream the main process's log as server-sent events."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

from pydantic import TypeAdapter
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import models
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import body_chunks, read_query
from traforetto.common.http.responses import json_response
from traforetto.common.http.streaming import ClosingStreamingResponse
from traforetto.worker.exec.log_reader import Lines
from traforetto.worker.operations.guest import GuestOperations

# A guest's file must never be shown as a page of this origin.
_DOWNLOAD_HEADERS = {"content-type": "application/octet-stream", "x-content-type-options": "nosniff"}
_LOG_HEADERS = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
_KEEP_ALIVE = b":\n\n"
_ENTRIES = TypeAdapter(list[models.FileEntry])


class FileRoutes:
    def __init__(self, operations: GuestOperations) -> None:
        self._operations = operations

    async def upload_file(self, request: Request, call: Call) -> Response:
        query, headers = read_query(request, models.UploadQuery), request.headers
        size = None if "transfer-encoding" in headers else int(headers.get("content-length", 0))
        return json_response(await self._operations.upload(call, query, body_chunks(request), size), 201)

    async def download_file(self, request: Request, call: Call) -> Response:
        content = self._operations.download(call, read_query(request, models.FileQuery))
        return ClosingStreamingResponse(content, _DOWNLOAD_HEADERS, call.budget.pacer)

    async def list_directory(self, request: Request, call: Call) -> Response:
        batches = self._operations.entries(call, read_query(request, models.DirectoryQuery))
        headers = {"content-type": "application/json"}
        return ClosingStreamingResponse(_as_json(batches), headers, call.budget.pacer)

    async def read_logs(self, request: Request, call: Call) -> Response:
        query = read_query(request, models.LogsQuery)
        events = _events(self._operations.log(call, query), query.timestamps)
        return ClosingStreamingResponse(events, _LOG_HEADERS, call.budget.pacer)


async def _as_json(batches: AsyncGenerator[list[models.FileEntry], None]) -> AsyncGenerator[bytes, None]:
    opening = b'{"entries":['
    async with aclosing(batches):
        async for batch in batches:
            yield (opening or b",") + _ENTRIES.dump_json(batch)[1:-1]
            opening = b""
    yield opening + b"]}"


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
