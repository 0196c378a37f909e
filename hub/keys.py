"""API keys: making, checking and revoking them.

A key is `e2b_` and then hex, since E2B's SDKs demand that shape: its id, random bytes, and a checksum that only a
hub can make. So a guess is refused without a query.
"""

import asyncio
import hashlib
import hmac
import os
import re
import time
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.callers import CLIENT_SCOPES
from traforetto.common.tasks import Tasks
from traforetto.hub.accounts.permissions import KEY_SCOPES, Principal, granted
from traforetto.hub.accounts.tables import accounts, members
from traforetto.hub.database import Database
from traforetto.hub.errors import HubError
from traforetto.hub.models import Key, KeyRequest, NewKey
from traforetto.hub.tables import api_keys, lock_changes

MAX_KEYS_OF_CLIENT = 1000
_FRESH_SECONDS = 2  # how long another hub's revocation can go unseen
_KEY = re.compile(r"e2b_(?P<body>(?P<id>[0-9a-f]{16})[0-9a-f]{48})(?P<checksum>[0-9a-f]{16})")
_KEY_ID = re.compile(r"key_[0-9a-f]{16}")


@dataclass(frozen=True)
class KeyHolder:
    key_id: str
    client_id: str
    scopes: frozenset[str]


DEVELOPER = KeyHolder("development", "development", CLIENT_SCOPES)


class _Stored(NamedTuple):
    holder: KeyHolder
    digest: bytes
    expires_at: float | None


class _LookUp(NamedTuple):
    stale_at: float
    task: asyncio.Task[_Stored | None]


class Keys:
    def __init__(self, database: Database, tasks: Tasks, secret: bytes, production: bool) -> None:
        self._database = database
        self._tasks = tasks
        self._checksum_key = hmac.digest(secret, b"api key checksum", "sha256")
        self._production = production
        self._look_ups: OrderedDict[str, _LookUp] = OrderedDict()  # oldest first

    async def holder(self, key: str) -> KeyHolder:
        return (await self.holder_and_expiry(key))[0]

    async def holder_and_expiry(self, key: str) -> tuple[KeyHolder, float | None]:
        if not self._production:
            return DEVELOPER, None
        parts = _KEY.fullmatch(key := (key or "").strip())
        if parts is None or not hmac.compare_digest(parts["checksum"], self._checksum(parts["body"])):
            raise _invalid()
        stored = await self._valid("key_" + parts["id"])
        if not hmac.compare_digest(stored.digest, _digest(key)):
            raise _invalid()
        return stored.holder, stored.expires_at

    async def holder_by_id(self, key_id: str) -> KeyHolder:
        """For an id that the hub itself has vouched for. An id is no secret."""
        if not self._production:
            return DEVELOPER
        if not _KEY_ID.fullmatch(key_id):
            raise _invalid()
        return (await self._valid(key_id)).holder

    async def create(
        self, wanted: KeyRequest, account_id: str | None = None, app_id: str | None = None
    ) -> NewKey:
        body, now = os.urandom(32).hex(), time.time()
        key = f"e2b_{body}{self._checksum(body)}"
        row = {
            "key_id": "key_" + body[:16],
            "digest": _digest(key),
            "client_id": wanted.client_id,
            "name": wanted.name,
            "scopes": " ".join(sorted(set(wanted.scopes))) if wanted.scopes else None,
            "created_at": now,
            "expires_at": now + wanted.ttl_seconds if wanted.ttl_seconds else None,
            "account_id": account_id,
            "app_id": app_id,
        }

        def insert(connection: sa.Connection) -> None:
            lock_changes(connection)
            if account_id and not connection.scalar(
                sa.select(accounts.c.active).where(accounts.c.account_id == account_id)
            ):
                raise HubError("invalid_session", "the account has just been deactivated")
            whose = (
                api_keys.c.account_id == account_id
                if account_id
                else api_keys.c.client_id == wanted.client_id
            )
            held = sa.select(sa.func.count()).where(whose)
            if connection.execute(held).scalar_one() >= MAX_KEYS_OF_CLIENT:
                message = f"this client already has {MAX_KEYS_OF_CLIENT:,} keys; revoke some"
                raise HubError("too_many_keys", message)
            connection.execute(api_keys.insert(), row)

        await self._database.run(insert)
        return NewKey(**_shown(row), key=key)

    async def listed(self, **wanted: str | None) -> list[Key]:
        query = api_keys.select().where(*_having(wanted)).order_by(api_keys.c.created_at)
        return await self._database.run(
            lambda connection: [Key(**_shown(row._asdict())) for row in connection.execute(query)]
        )

    async def revoke(self, key_id: str, **wanted: str) -> None:
        missing = HubError("key_not_found", "no key has this id; `traforetto keys` lists them")
        if not _KEY_ID.fullmatch(key_id):
            raise missing
        delete = api_keys.delete().where(api_keys.c.key_id == key_id, *_having(wanted))
        try:
            found = await self._database.run(lambda connection: connection.execute(delete).rowcount)
        finally:
            self._look_ups.pop(key_id, None)
        if not found:
            raise missing

    def forget(self) -> None:
        """After a change to an account, which any of its keys may rest on."""
        self._look_ups.clear()

    async def _valid(self, key_id: str) -> _Stored:
        """Requests share one query, whatever its outcome, so a revoked key costs no more than a good one."""
        now = time.monotonic()
        while self._look_ups and next(iter(self._look_ups.values())).stale_at <= now:
            self._look_ups.popitem(last=False)
        if (look_up := self._look_ups.get(key_id)) is None:
            task = self._tasks.spawn(self._database.run(partial(_load, key_id)), detached=True)
            look_up = self._look_ups[key_id] = _LookUp(now + _FRESH_SECONDS, task)
        if (stored := await asyncio.shield(look_up.task)) is None:
            raise _invalid()
        if stored.expires_at is not None and stored.expires_at <= time.time():
            raise HubError("invalid_key", "the API key has expired; ask an admin for a new one")
        return stored

    def _checksum(self, body: str) -> str:
        return hmac.digest(self._checksum_key, body.encode(), "sha256")[:8].hex()


def _digest(key: str) -> bytes:
    """A slow hash guards a guessable password. A key has 192 random bits."""
    return hashlib.sha256(key.encode()).digest()


def principal_of_key(connection: sa.Connection, key_id: str) -> Principal:
    if (row := _row(connection, key_id)) is None:
        raise _invalid()
    if row.account_id is None:
        raise ApiError(
            "invalid_token", "this key belongs to no account; sign in, and make one under /api/me/keys"
        )
    return _principal(row)


def _load(key_id: str, connection: sa.Connection) -> _Stored | None:
    if (row := _row(connection, key_id)) is None:
        return None
    scopes = granted(_principal(row), row.app_id, row.app_role) if row.account_id else _scopes(row._asdict())
    return _Stored(KeyHolder(key_id, row.client_id, scopes & CLIENT_SCOPES), row.digest, row.expires_at)


def _row(connection: sa.Connection, key_id: str) -> sa.Row[Any] | None:
    return connection.execute(_row_query(), {"key_id": key_id}).first()


@cache
def _row_query() -> sa.Select[Any]:
    """Building it costs more than running it, and a request waits for that."""
    its_app = (members.c.account_id == api_keys.c.account_id) & (members.c.app_id == api_keys.c.app_id)
    query = sa.select(api_keys, accounts.c.username, accounts.c.role, members.c.role.label("app_role"))
    joined = api_keys.outerjoin(accounts, accounts.c.account_id == api_keys.c.account_id).outerjoin(
        members, its_app
    )
    return query.select_from(joined).where(api_keys.c.key_id == sa.bindparam("key_id"))


def _principal(row: sa.Row[Any]) -> Principal:
    return Principal(row.username, row.role, "key", row.account_id, _scopes(row._asdict()), row.app_id)


def _having(wanted: Mapping[str, str | None]) -> list[sa.ColumnElement[bool]]:
    return [api_keys.c[name] == value for name, value in wanted.items() if value is not None]


def _scopes(row: dict[str, Any]) -> frozenset[str]:
    most = KEY_SCOPES if row["account_id"] else CLIENT_SCOPES
    return most if row["scopes"] is None else frozenset(one for one in most if one in row["scopes"].split())


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in Key.model_fields} | {"scopes": sorted(_scopes(row))}


def _invalid() -> ApiError:
    return HubError(
        "invalid_key", "the API key is unknown or was revoked; `traforetto keys create` makes one"
    )
