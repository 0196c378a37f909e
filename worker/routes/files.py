"""Routes that move and list files."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from traforetto.common import models
from traforetto.common.requests import body_chunks, read_query
from traforetto.common.responses import json_response, no_content
from traforetto.common.telemetry import Telemetry
from traforetto.worker import files
from traforetto.worker.routes.access import SANDBOX, Access
from traforetto.worker.routes.streaming import Streamed

# A guest's file must never be shown as a page of this origin.
_DOWNLOAD_HEADERS = {"content-type": "application/octet-stream", "x-content-type-options": "nosniff"}


class FileRoutes:
    def __init__(self, access: Access, telemetry: Telemetry) -> None:
        self._access = access
        self._telemetry = telemetry

    def table(self) -> list[BaseRoute]:
        return [
            Route(f"{SANDBOX}/files", self.upload, methods=["PUT"]),
            Route(f"{SANDBOX}/files", self.download, methods=["GET"]),
            Route(f"{SANDBOX}/files", self.remove, methods=["DELETE"]),
            Route(f"{SANDBOX}/files/list", self.list_directory, methods=["GET"]),
        ]

    async def upload(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        query = read_query(request, models.UploadQuery)
        size = (
            None if "transfer-encoding" in request.headers else int(request.headers.get("content-length", 0))
        )
        async with lifecycle.use() as sandbox:
            with self._telemetry.span("upload") as span:
                upload = await files.upload(sandbox.guest.link, query, body_chunks(request), size)
                span.set_attribute("size", upload.size)
        return json_response(upload, 201)

    async def download(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        query = read_query(request, models.FileQuery)

        async def chunks() -> AsyncGenerator[bytes, None]:
            async with (
                lifecycle.use() as sandbox,
                aclosing(files.download(sandbox.guest.link, query)) as content,
            ):
                async for chunk in content:
                    yield chunk

        return Streamed(chunks(), _DOWNLOAD_HEADERS)

    async def list_directory(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        query = read_query(request, models.DirectoryQuery)
        async with lifecycle.use() as sandbox:
            return json_response(
                models.Directory(entries=await files.list_directory(sandbox.guest.link, query))
            )

    async def remove(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        query = read_query(request, models.RemoveQuery)
        async with lifecycle.use() as sandbox:
            await files.remove(sandbox.guest.link, query)
        return no_content()
