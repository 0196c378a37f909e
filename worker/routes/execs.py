"""Routes that start commands and poll their frames."""

import structlog
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.websockets import WebSocket

from traforetto.common import limits, models
from traforetto.common.requests import (
    body_chunks,
    digest,
    idempotency_of,
    parse_body,
    read_bytes,
    read_query,
    refuse_query,
)
from traforetto.common.responses import json_response, no_content
from traforetto.worker.execs.execution import Execution, Page
from traforetto.worker.routes.access import SANDBOX, Access
from traforetto.worker.routes.exec_socket import serve_exec_socket
from traforetto.worker.sandbox import Sandbox

_EXEC = f"{SANDBOX}/exec/{{exec_id}}"


class ExecRoutes:
    def __init__(self, access: Access) -> None:
        self._access = access

    def table(self) -> list[BaseRoute]:
        return [
            Route(f"{SANDBOX}/exec", self.start, methods=["POST"]),
            WebSocketRoute(f"{SANDBOX}/exec/ws", self.socket),
            Route(f"{_EXEC}/frames", self.frames, methods=["GET"]),
            Route(f"{_EXEC}/stdin", self.stdin, methods=["POST"]),
            Route(_EXEC, self.show, methods=["GET"]),
            Route(_EXEC, self.signal, methods=["DELETE"]),
        ]

    async def start(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        wait = read_query(request, models.ExecQuery).wait
        idempotency = idempotency_of(request, "exec")
        body = await read_bytes(request, limits.EXEC_BODY_BYTES)
        wanted, body_digest = parse_body(body, models.ExecRequest), digest(body) if idempotency else ""
        del body
        async with lifecycle.use() as sandbox:
            execution = await sandbox.start_exec(wanted, idempotency=idempotency, body_digest=body_digest)
            if wait is None:
                return json_response(execution.info, 202)
            await execution.wait(wait)
        # Output that has already expired is for the frames route to report.
        page = execution.page(0) if execution.spool.first == 1 else Page([], 0, False)
        return json_response(execution.info.model_dump_json().encode()[:-1] + b"," + _fields(page), 202)

    async def socket(self, websocket: WebSocket) -> None:
        await serve_exec_socket(websocket, self._access.lifecycle(websocket))

    async def show(self, request: Request) -> Response:
        _, execution = self._find(request)
        refuse_query(request)
        return json_response(execution.info)

    async def frames(self, request: Request) -> Response:
        sandbox, execution = self._find(request)
        query = read_query(request, models.FramesQuery)
        with sandbox.visit():
            await execution.wait_for_frames(query.cursor, query.wait)
        return json_response(b"{" + _fields(execution.page(query.cursor)))

    async def stdin(self, request: Request) -> Response:
        sandbox, execution = self._find(request)
        query = read_query(request, models.StdinQuery)
        execution.require_open_input()
        with sandbox.visit():
            async for chunk in body_chunks(request):
                await execution.write(chunk)
            if query.eof:
                await execution.end_input()
        return no_content()

    async def signal(self, request: Request) -> Response:
        sandbox, execution = self._find(request)
        name = read_query(request, models.SignalQuery).signal
        with sandbox.visit():
            await (execution.kill() if name == "KILL" else execution.signal(name))
        return no_content()

    def _find(self, request: Request) -> tuple[Sandbox, Execution]:
        sandbox = self._access.lifecycle(request).sandbox
        execution = sandbox.execs.get(request.path_params["exec_id"])
        structlog.contextvars.bind_contextvars(exec_id=execution.info.exec_id)
        return sandbox, execution


def _fields(page: Page) -> bytes:
    done = b"true" if page.done else b"false"
    return b'"frames":[%b],"next_cursor":%d,"done":%b}' % (b",".join(page.frames), page.next_cursor, done)
