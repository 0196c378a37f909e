"""Routes that start commands and poll their frames."""

from contextlib import AsyncExitStack

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import models
from traforetto.common.http import requests
from traforetto.common.http.gate import Call
from traforetto.common.http.responses import json_response, no_content
from traforetto.worker.exec.execution import OutputPage
from traforetto.worker.operations.execs import ExecOperations
from traforetto.worker.routes.exec_body import ExecBodies


class ExecRoutes:
    def __init__(self, operations: ExecOperations, bodies: ExecBodies) -> None:
        self._operations = operations
        self._bodies = bodies

    async def start_exec(self, request: Request, call: Call) -> Response:
        wait = requests.read_query(request, models.ExecQuery).wait
        async with AsyncExitStack() as until_started:
            launch = await self._bodies.read(request, call, until_started)
            info, page = await self._operations.start(call, launch, wait, until_started.aclose)
        return _started(info, page)

    async def run_code(self, request: Request, call: Call) -> Response:
        wait = requests.read_query(request, models.ExecQuery).wait
        key = requests.idempotency_of(request, "code")
        body = await requests.read_bytes(request, call)
        wanted = requests.parse_body(body, models.CodeRequest)
        return _started(*await self._operations.start_code(call, wanted, wait, key, requests.digest(body)))

    async def read_frames(self, request: Request, call: Call) -> Response:
        page = await self._operations.frames(call, requests.read_query(request, models.FramesQuery))
        return json_response(b"{" + _fields(page))

    async def write_stdin(self, request: Request, call: Call) -> Response:
        query = requests.read_query(request, models.StdinQuery)
        key = requests.idempotency_of(request, "stdin")
        await self._operations.write(call, query, requests.body_chunks(request), key)
        return no_content()


def _started(info: models.Exec, page: OutputPage | None) -> Response:
    if page is None:
        return json_response(info, 202)
    return json_response(info.model_dump_json().encode()[:-1] + b"," + _fields(page), 202)


def _fields(page: OutputPage) -> bytes:
    done = b"true" if page.done else b"false"
    return b'"frames":[%b],"next_cursor":%d,"done":%b}' % (b",".join(page.frames), page.next_cursor, done)
