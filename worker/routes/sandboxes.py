"""Routes that make, show, move and delete sandboxes."""

import asyncio
import time
from datetime import UTC, datetime, timedelta
from functools import partial

import structlog
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import BaseRoute, Route

from traforetto.common import models
from traforetto.common.fleet import Placement
from traforetto.common.placing import redirect_to
from traforetto.common.requests import (
    appended,
    digest,
    parse_body,
    read_body,
    read_bytes,
    read_query,
    refuse_query,
)
from traforetto.common.responses import json_response, no_content
from traforetto.worker.admission import Admission, Admitted
from traforetto.worker.context import WorkerContext
from traforetto.worker.heartbeat import Heartbeats
from traforetto.worker.lifecycle import Lifecycle
from traforetto.worker.routes.access import SANDBOX, Access
from traforetto.worker.routes.streaming import client_left
from traforetto.worker.sandbox import describe
from traforetto.worker.sandboxes import Sandboxes, created
from traforetto.worker.states import ACTIONS, Action, check_move
from traforetto.worker.stats import stats_of


class SandboxRoutes:
    def __init__(
        self,
        context: WorkerContext,
        access: Access,
        admission: Admission,
        sandboxes: Sandboxes,
        heartbeats: Heartbeats,
    ) -> None:
        self._context = context
        self._access = access
        self._admission = admission
        self._sandboxes = sandboxes
        self._heartbeats = heartbeats

    def table(self) -> list[BaseRoute]:
        return [
            Route("/sandboxes", self.create, methods=["POST"]),
            Route(SANDBOX, self.show, methods=["GET"]),
            Route(SANDBOX, self.delete, methods=["DELETE"]),
            Route(f"{SANDBOX}/lease", self.renew, methods=["PATCH"]),
            *(
                Route(f"{SANDBOX}/{action}", partial(self.move, action), methods=["POST"])
                for action in ACTIONS
            ),
            Route(f"{SANDBOX}/fork", self.fork, methods=["POST"]),
            Route(f"{SANDBOX}/stats", self.stats, methods=["GET"]),
            Route(f"{SANDBOX}/tokens", self.token, methods=["POST"]),
            Route(f"{SANDBOX}/sessions", self.open_session, methods=["POST"]),
            Route(f"{SANDBOX}/sessions", self.list_sessions, methods=["GET"]),
            Route(f"{SANDBOX}/sessions/{{session_id}}", self.show_session, methods=["GET"]),
            Route(f"{SANDBOX}/sessions/{{session_id}}", self.close_session, methods=["DELETE"]),
        ]

    async def create(self, request: Request) -> Response:
        requested_at, auth = time.monotonic(), self._access.auth
        token = auth.token_of(request) if auth.production else None
        caller = auth.caller_with_token(token) if token else auth.caller(request)
        ticket = self._admission.open_ticket(appended(request).ticket)
        structlog.contextvars.bind_contextvars(sandbox_id=ticket.sandbox_id)
        body = await read_bytes(request)
        placed_for = (ticket.demand.client_id, ticket.demand.body_digest)
        if placed_for != (caller.client_id, digest(body)) or caller.only_sandbox:
            raise self._admission.not_placed()
        outcome = await self._admission.create(ticket, parse_body(body, models.CreateRequest), requested_at)
        if isinstance(outcome, Placement):
            return redirect_to(outcome, auth, token and f"Bearer {token}")
        if not isinstance(outcome, Lifecycle):
            # With an Idempotency-Key, a client that left can come back for its sandbox.
            if ticket.demand.idempotency is None:
                await self._unless_client_leaves(request, outcome)
            outcome = await created(outcome)
        return json_response(outcome.sandbox.describe(), 201)

    async def fork(self, request: Request) -> Response:
        requested_at = time.monotonic()
        parent = self._access.lifecycle(request, self._access.owner(request))
        refuse_query(request)
        admitted = await self._admission.fork(
            parent, await read_body(request, models.ForkRequest), requested_at
        )
        await self._unless_client_leaves(request, admitted)
        return json_response((await created(admitted)).sandbox.describe(), 201)

    async def show(self, request: Request) -> Response:
        record = self._access.record(request)
        refuse_query(request)
        return json_response(describe(record, self._context.url))

    async def delete(self, request: Request) -> Response:
        record = self._access.record(request, self._access.owner(request))
        refuse_query(request)
        await self._sandboxes.delete(record.sandbox_id)
        # The caller's next create may need the very room or quota that this one frees.
        await self._heartbeats.flush()
        return no_content()

    async def renew(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request, self._access.owner(request)).sandbox
        sandbox.renew(read_query(request, models.LeaseQuery).ttl_seconds)
        return json_response(sandbox.describe())

    async def move(self, action: Action, request: Request) -> Response:
        caller = self._access.auth.caller(request)
        if self._access.record(request, caller).state == "provisioning":
            check_move("provisioning", action)
        lifecycle = self._access.lifecycle(request, caller)
        refuse_query(request)
        await read_body(request, models.Input)
        await lifecycle.perform(action)
        moved = lifecycle.sandbox.describe()
        await self._heartbeats.flush()
        return json_response(moved)

    async def stats(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request).sandbox
        refuse_query(request)
        with sandbox.visit(counts_as_use=False):
            return json_response(await stats_of(sandbox))

    async def token(self, request: Request) -> Response:
        record, auth = self._access.record(request, self._access.owner(request)), self._access.auth
        refuse_query(request)
        ttl_seconds = (await read_body(request, models.TokenRequest)).ttl_seconds
        expires_at = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=ttl_seconds)
        token = (
            auth.sandbox_token(record.client_id, record.sandbox_id, ttl_seconds) if auth.production else None
        )
        return json_response(models.SandboxToken(token=token, expires_at=expires_at), 201)

    async def open_session(self, request: Request) -> Response:
        lifecycle = self._access.lifecycle(request)
        refuse_query(request)
        wanted = await read_body(request, models.SessionRequest)
        async with lifecycle.use() as sandbox:
            return json_response(sandbox.open_session(wanted.timeout_seconds), 201)

    async def list_sessions(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request).sandbox
        refuse_query(request)
        return json_response(models.SessionList(sessions=sandbox.sessions()))

    async def show_session(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request).sandbox
        refuse_query(request)
        return json_response(sandbox.session(request.path_params["session_id"]))

    async def close_session(self, request: Request) -> Response:
        sandbox = self._access.lifecycle(request).sandbox
        refuse_query(request)
        sandbox.close_session(request.path_params["session_id"])
        return no_content()

    async def _unless_client_leaves(self, request: Request, admitted: Admitted) -> None:
        """Nobody else would ever learn the id, so a create whose client left is undone."""
        leaving = self._context.tasks.spawn(client_left(request.receive))
        await asyncio.wait([admitted, leaving], return_when=asyncio.FIRST_COMPLETED)
        if leaving.cancel():
            return
        admitted.cancel()
        await self._sandboxes.delete((await created(admitted)).sandbox.id)
        raise ClientDisconnect
