"""The routes that manage API keys, trade one for a token, and serve the hub's OpenAPI document."""

import json
import math
import time
from dataclasses import replace
from functools import cache

import structlog
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.errors import STATUSES
from traforetto.common.api.openapi import build_document
from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Caller
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import refuse_query
from traforetto.common.http.responses import json_response
from traforetto.hub.accounts.permissions import ACCOUNT_SCOPES, HubScope
from traforetto.hub.context import Hub, HubHandlers
from traforetto.hub.errors import HUB_STATUSES, HubError
from traforetto.hub.models import KeyList, KeyQuery, KeyRequest, KeyToken, NewKey
from traforetto.hub.operations import TOPICS

log = structlog.get_logger()
_INTRODUCTION = "The hub's own routes. It also serves E2B's API, which E2B documents."


class KeyAdmin(HubHandlers):
    async def create_key(self, call: Call, wanted: KeyRequest) -> NewKey:
        made = await self._hub.keys.create(wanted)
        log.info("key_created", key_id=made.key_id, client_id=made.client_id, by=call.caller.client_id)
        return made

    async def list_keys(self, call: Call, query: KeyQuery) -> KeyList:
        return KeyList(keys=await self._hub.keys.listed(**query.model_dump(exclude_none=True)))

    async def revoke_key(self, call: Call) -> None:
        await self._hub.keys.revoke(call.path["key_id"])
        log.info("key_revoked", key_id=call.path["key_id"], by=call.caller.client_id)


class HubRoutes:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._rate = RateLimit(hub.settings.requests_per_second)
        self._trades = hub.telemetry.counter("hub.key_trades.total", "API keys traded for tokens")

    async def key_holder(self, request: Request) -> Caller:
        holder = await self._hub.keys.holder(self._key_of(request))
        self._rate.admit(holder.client_id, time.monotonic())
        return Caller(holder.client_id, frozenset({HubScope.TRADE}))

    async def trade_key(self, request: Request, call: Call) -> Response:
        refuse_query(request)
        settings = self._hub.settings
        holder = await self._hub.keys.holder(self._key_of(request))
        ttl_seconds = settings.key_token_seconds
        if holder.expires_at is not None:
            ttl_seconds = min(ttl_seconds, math.ceil(holder.expires_at - time.time()))
        self._trades.add({})
        token = KeyToken(
            token=self._hub.fleet.token(holder.client_id, holder.scopes, ttl_seconds),
            ttl_seconds=ttl_seconds,
            client_id=holder.client_id,
            controller_url=settings.public_controller_url or settings.controller,
        )
        return json_response(token, 201)

    async def get_openapi(self, request: Request, call: Call) -> Response:
        return json_response(_document())

    def _key_of(self, request: Request) -> str:
        scheme, _, key = request.headers.get("authorization", "").strip().partition(" ")
        if self._hub.production and scheme.lower() != "bearer":
            raise HubError("invalid_key", "send an API key as 'Authorization: Bearer e2b_...'")
        return key


@cache
def _document() -> bytes:
    topics = {topic: list(map(_with_scope_note, operations)) for topic, operations in TOPICS.items()}
    return json.dumps(build_document(topics, _INTRODUCTION, STATUSES | HUB_STATUSES), indent=1).encode()


def _with_scope_note(operation: Operation) -> Operation:
    note = f"Needs the scope `{operation.scope}`." if operation.scope in ACCOUNT_SCOPES else ""
    return replace(operation, description=f"{operation.description} {note}".strip())
