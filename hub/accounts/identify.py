"""Authenticates callers of the hub's API: by a session, an account's key or an admin's token, or as a developer."""

import re
import time
from dataclasses import dataclass, field, replace
from functools import partial

import sqlalchemy as sa
from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Caller, Scope
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.gate import Call
from traforetto.hub.accounts.permissions import KEY_SCOPES, HubScope, Principal, granted
from traforetto.hub.accounts.sessions import session_ended
from traforetto.hub.apps.directory import app_not_found
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.keys import principal_of_key
from traforetto.hub.tables import accounts, apps, members, sessions

_PATH_PART = re.compile(r"[!-~]{1,256}")
_DENIALS = {
    "key": "this API key, or its account, may not do this; `GET /api/me` and `GET /api/apps` show their scopes",
    "session": "your role does not allow this",
}


@dataclass(frozen=True, slots=True, kw_only=True)
class SignedInCaller(Caller):
    who: Principal
    request: HTTPConnection = field(repr=False)
    app_id: str = ""  # of the app that the path names
    session: bytes | None = field(default=None, repr=False)


def user_of(call: Call) -> SignedInCaller:
    assert isinstance(call.caller, SignedInCaller)
    return call.caller


class HubAuthenticator:
    def __init__(self, hub: Hub, auth: Authenticator) -> None:
        self._hub = hub
        self._auth = auth
        self._rate = RateLimit(hub.settings.requests_per_second)

    async def __call__(self, request: HTTPConnection) -> Caller:
        credential = request.headers.get("authorization", "").strip().partition(" ")[2].strip()
        has_token = bool(credential) or "x-traforetto-token" in request.headers
        hub, session = self._hub, None
        if hub.production and credential.startswith("e2b_"):
            key_id = (await hub.keys.holder(credential)).key_id
            self._rate.admit(key_id, time.monotonic())
            who = await hub.database.run(partial(principal_of_key, key_id=key_id))
        elif hub.production and not has_token and (session := hub.sessions.digest_in(request)):
            self._rate.admit(session.hex(), time.monotonic())
            who = await hub.database.run(partial(_principal_of_session, session))
        else:
            caller = self._auth.caller(request)
            if Scope.OPERATE not in caller.scopes:
                raise ApiError("forbidden", caller.denial)
            who = Principal(caller.client_id, "owner", "token" if hub.production else "development")
        names = request.path_params
        if names.keys() & {"app", "username"} and not all(map(_PATH_PART.fullmatch, names.values())):
            raise HubError("not_found", "nothing has such a name")
        app_id, scopes = "", granted(who)
        if "app" in names:
            app_id, scopes = await hub.database.run(partial(access_to_app, names["app"], who))
        denial = _DENIALS.get(who.by, "this route is for an account that has signed in")
        client_id = who.account_id or who.name
        return SignedInCaller(
            client_id, scopes, denial, who=who, request=request, app_id=app_id, session=session
        )


def _principal_of_session(digest: bytes, connection: sa.Connection) -> Principal:
    live = (sessions.c.digest == digest) & (sessions.c.expires_at > time.time()) & accounts.c.active
    if (account := connection.execute(accounts.select().join(sessions).where(live)).first()) is None:
        raise session_ended()
    return Principal(account.username, account.role, "session", account.account_id)


def access_to_app(slug: str, who: Principal, connection: sa.Connection) -> tuple[str, frozenset[str]]:
    """The app's id and the caller's scopes in it. An app that is not the caller's looks as if it did not exist."""
    joined = (members.c.app_id == apps.c.app_id) & (members.c.account_id == who.account_id)
    query = sa.select(apps.c.app_id, members.c.role).outerjoin(members, joined).where(apps.c.slug == slug)
    app_id, role = connection.execute(query).first() or (None, None)
    if app_id is None or HubScope.APP_READ not in granted(replace(who, key_scopes=KEY_SCOPES), app_id, role):
        raise app_not_found()
    return app_id, granted(who, app_id, role)
