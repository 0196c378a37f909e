"""Routes that move and list files."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from pydantic import TypeAdapter
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import models
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import body_chunks, read_query
from traforetto.common.http.responses import json_response
from traforetto.common.http.streaming import ClosingStreamingResponse
from traforetto.worker.operations.guest import GuestOperations

# A guest's file must never be shown as a page of this origin.
_DOWNLOAD_HEADERS = {"content-type": "application/octet-stream", "x-content-type-options": "nosniff"}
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
        return ClosingStreamingResponse(
            _as_json(batches), {"content-type": "application/json"}, call.budget.pacer
        )


async def _as_json(batches: AsyncGenerator[list[models.FileEntry], None]) -> AsyncGenerator[bytes, None]:
    opening = b'{"entries":['
    async with aclosing(batches):
        async for batch in batches:
            yield (opening or b",") + _ENTRIES.dump_json(batch)[1:-1]
            opening = b""
    yield opening + b"]}"
