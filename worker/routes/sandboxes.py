"""The routes that create and fork sandboxes. Both watch for a client that disconnects meanwhile."""

from functools import partial

from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api import models
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.http import requests
from traforetto.common.http.gate import Call
from traforetto.common.http.responses import json_response
from traforetto.common.protocol.placement import Placement, redirect_to
from traforetto.worker.operations.sandboxes import SandboxOperations


class SandboxRoutes:
    def __init__(self, auth: Authenticator, operations: SandboxOperations) -> None:
        self._auth = auth
        self._operations = operations

    async def create_sandbox(self, request: Request, call: Call) -> Response:
        body = await requests.read_bytes(request, call)
        parse = partial(requests.parse_body, body, models.CreateRequest)
        left = partial(requests.client_left, request.receive)
        ticket = requests.appended(request).ticket
        outcome = await self._operations.create(call, ticket, requests.digest(body), parse, left)
        if isinstance(outcome, Placement):
            authorization = f"Bearer {self._auth.token_of(request)}" if self._auth.production else None
            return redirect_to(outcome, self._auth, authorization)
        return json_response(outcome, 201)

    async def fork_sandbox(self, request: Request, call: Call) -> Response:
        requests.refuse_query(request)
        wanted = requests.parse_body(await requests.read_bytes(request, call), models.ForkRequest)
        left = partial(requests.client_left, request.receive)
        return json_response(await self._operations.fork(call, wanted, left), 201)
