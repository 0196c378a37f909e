"""The routes for one's own account: signing in and out, the password, and API keys."""

from functools import partial
from typing import Any

import sqlalchemy as sa
import structlog
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB
from traforetto.common.auth.callers import Scope
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import parse_body, read_bytes, refuse_query
from traforetto.common.http.responses import json_response, no_content
from traforetto.hub.accounts import models
from traforetto.hub.accounts.admin import account_called, set_password
from traforetto.hub.accounts.identify import access_to_app, user_of
from traforetto.hub.accounts.permissions import Principal, granted
from traforetto.hub.accounts.sessions import refuse_other_origins, set_cookie
from traforetto.hub.apps.addresses import remember_hub_host
from traforetto.hub.context import HubHandlers
from traforetto.hub.errors import HubError
from traforetto.hub.models import KeyList, KeyRequest, NewKey
from traforetto.hub.tables import sessions

log = structlog.get_logger()
_LOGIN_BYTES = 16 * KIB


class SessionRoutes(HubHandlers):
    async def sign_in(self, request: Request, call: Call) -> Response:
        refuse_query(request)
        refuse_other_origins(request)
        login = parse_body(await read_bytes(request, call, _LOGIN_BYTES), models.Login)
        account = await self._hub.passwords.check(login.username, login.password, request)
        who = Principal(account.username, account.role, "session", account.account_id)

        def begin(connection: sa.Connection) -> str:
            if account_called(connection, account.username) != account:
                raise HubError("invalid_login", "the account has just been changed; sign in again")
            if Scope.OPERATE in granted(who):
                remember_hub_host(connection, request)
            return self._hub.sessions.begin(connection, account.account_id)

        response = json_response(_described(who), 201)
        set_cookie(response, request, await self._hub.directory.change(None, begin))
        log.info("signed_in", username=who.name)
        return response

    async def sign_out(self, request: Request, call: Call) -> Response:
        await self._hub.database.execute(sessions.delete().filter_by(digest=user_of(call).session))
        response = no_content()
        set_cookie(response, request, "")
        return response


class OwnAccount(HubHandlers):
    async def get_me(self, call: Call) -> models.Me:
        return _described(user_of(call).who)

    async def change_password(self, call: Call, wanted: models.PasswordChange) -> None:
        user = user_of(call)
        try:
            account = await self._hub.passwords.check(user.who.name, wanted.current_password, user.request)
        except ApiError as error:
            if error.status == 401:  # which would say that the session has ended
                raise ApiError("forbidden", "current_password: is wrong") from None
            raise
        new = await self._hub.passwords.hash(wanted.password)
        change = partial(set_password, account=account, password_hash=new, keep=user.session)
        await self._hub.directory.change(None, change)

    async def create_own_key(self, call: Call, wanted: models.OwnKeyRequest) -> NewKey:
        user = user_of(call)
        app_id = None
        if wanted.app:
            app_id, _ = await self._hub.database.run(partial(access_to_app, wanted.app, user.who))
        fields: dict[str, Any] = wanted.model_dump(exclude={"app"}) | {"client_id": app_id or user.client_id}
        made = await self._hub.keys.create(KeyRequest.model_construct(**fields), user.client_id, app_id)
        log.info("key_created", key_id=made.key_id, client_id=made.client_id, by=user.who.name)
        return made

    async def list_own_keys(self, call: Call) -> KeyList:
        return KeyList(keys=await self._hub.keys.listed(account_id=call.caller.client_id))

    async def revoke_own_key(self, call: Call) -> None:
        await self._hub.keys.revoke(call.path["key_id"], account_id=call.caller.client_id)
        log.info("key_revoked", key_id=call.path["key_id"], by=user_of(call).who.name)


def _described(who: Principal) -> models.Me:
    return models.Me(name=who.name, role=who.role, by=who.by, scopes=sorted(granted(who)))
