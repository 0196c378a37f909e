"""The routes that create and fork sandboxes. Both watch for a client that disconnects meanwhile."""

from functools import partial

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import models
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import (
    appended,
    client_left,
    digest,
    parse_body,
    read_bytes,
    refuse_query,
)
from traforetto.common.http.responses import json_response
from traforetto.common.protocol.placement import Placement, redirect_to
from traforetto.worker.operations.sandboxes import SandboxOperations


class SandboxRoutes:
    def __init__(self, auth: Authenticator, operations: SandboxOperations) -> None:
        self._auth = auth
        self._operations = operations

    async def create_sandbox(self, request: Request, call: Call) -> Response:
        body = await read_bytes(request, call)
        parse, left = partial(parse_body, body, models.CreateRequest), partial(client_left, request.receive)
        outcome = await self._operations.create(call, appended(request).ticket, digest(body), parse, left)
        if isinstance(outcome, Placement):
            authorization = f"Bearer {self._auth.token_of(request)}" if self._auth.production else None
            return redirect_to(outcome, self._auth, authorization)
        return json_response(outcome, 201)

    async def fork_sandbox(self, request: Request, call: Call) -> Response:
        refuse_query(request)
        wanted = parse_body(await read_bytes(request, call), models.ForkRequest)
        return json_response(
            await self._operations.fork(call, wanted, partial(client_left, request.receive)), 201
        )
