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
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import sqlalchemy as sa
from cachetools import TTLCache

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.callers import CLIENT_SCOPES
from traforetto.common.tasks import Tasks
from traforetto.hub.accounts.permissions import KEY_SCOPES, Principal, granted
from traforetto.hub.database import Database
from traforetto.hub.errors import HubError
from traforetto.hub.models import Key, KeyRequest, NewKey
from traforetto.hub.tables import accounts, api_keys, count_rows, lock_changes, members

MAX_KEYS_OF_CLIENT = 1000
_FRESH_SECONDS = 2  # how long another hub's revocation can go unseen
_KEY = re.compile(r"e2b_(?P<body>(?P<id>[0-9a-f]{16})[0-9a-f]{48})(?P<checksum>[0-9a-f]{16})")
_KEY_ID = re.compile(r"key_[0-9a-f]{16}")
_CACHED_LOOK_UPS = 65_536
_IN_ITS_APP = (members.c.account_id == api_keys.c.account_id) & (members.c.app_id == api_keys.c.app_id)
_KEY_WITH_ROLES = (
    sa.select(api_keys, accounts.c.username, accounts.c.role, members.c.role.label("app_role"))
    .outerjoin_from(api_keys, accounts, accounts.c.account_id == api_keys.c.account_id)
    .outerjoin(members, _IN_ITS_APP)
    .where(api_keys.c.key_id == sa.bindparam("key_id"))
)


@dataclass(frozen=True)
class KeyHolder:
    key_id: str
    client_id: str
    scopes: frozenset[str]
    expires_at: float | None = None
    digest: bytes = field(default=b"", repr=False)  # of the key


DEVELOPER = KeyHolder("development", "development", CLIENT_SCOPES)


class Keys:
    def __init__(self, database: Database, tasks: Tasks, secret: bytes, production: bool) -> None:
        self._database = database
        self._tasks = tasks
        self._checksum_key = hmac.digest(secret, b"api key checksum", "sha256")
        self._production = production
        self._look_ups = TTLCache[str, asyncio.Task[KeyHolder | None]](_CACHED_LOOK_UPS, _FRESH_SECONDS)

    async def holder(self, key: str) -> KeyHolder:
        if not self._production:
            return DEVELOPER
        parts = _KEY.fullmatch(key := (key or "").strip())
        if parts is None or not hmac.compare_digest(parts["checksum"], self._checksum(parts["body"])):
            raise _invalid()
        holder = await self._valid("key_" + parts["id"])
        if not hmac.compare_digest(holder.digest, _digest(key)):
            raise _invalid()
        return holder

    async def holder_by_id(self, key_id: str) -> KeyHolder:
        """Look up a key's id that the hub itself has vouched for, as in a signed token. An id is no secret."""
        if not self._production:
            return DEVELOPER
        if not _KEY_ID.fullmatch(key_id):
            raise _invalid()
        return await self._valid(key_id)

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
            active = sa.select(accounts.c.active).filter_by(account_id=account_id)
            if account_id and not connection.scalar(active):
                raise HubError("invalid_session", "the account has just been deactivated")
            owner = api_keys.c.account_id if account_id else api_keys.c.client_id
            if count_rows(connection, owner == row[owner.name]) >= MAX_KEYS_OF_CLIENT:
                message = f"this client already has {MAX_KEYS_OF_CLIENT:,} keys; revoke some"
                raise HubError("too_many_keys", message)
            connection.execute(api_keys.insert(), row)

        await self._database.run(insert)
        return NewKey(**_shown(row), key=key)

    async def listed(self, **columns: str) -> list[Key]:
        query = api_keys.select().filter_by(**columns).order_by(api_keys.c.created_at)
        return [Key(**_shown(row._asdict())) for row in await self._database.rows(query)]

    async def revoke(self, key_id: str, **columns: str) -> None:
        missing = HubError("key_not_found", "no key has this id; `traforetto keys` lists them")
        if not _KEY_ID.fullmatch(key_id):
            raise missing
        try:
            found = await self._database.execute(api_keys.delete().filter_by(key_id=key_id, **columns))
        finally:
            self._look_ups.pop(key_id, None)
        if not found:
            raise missing

    def forget(self) -> None:
        """Drop the cached keys, after a change to an account that any of them may rest on."""
        self._look_ups.clear()

    async def _valid(self, key_id: str) -> KeyHolder:
        """Load a key that is in force. Requests share one query, so a revoked key costs no more than a good one."""
        if (look_up := self._look_ups.get(key_id)) is None:
            look_up = self._tasks.spawn(self._database.run(partial(_load, key_id)), detached=True)
            self._look_ups[key_id] = look_up
        if (holder := await asyncio.shield(look_up)) is None:
            raise _invalid()
        if holder.expires_at is not None and holder.expires_at <= time.time():
            raise HubError("invalid_key", "the API key has expired; ask an admin for a new one")
        return holder

    def _checksum(self, body: str) -> str:
        return hmac.digest(self._checksum_key, body.encode(), "sha256")[:8].hex()


def _digest(key: str) -> bytes:
    """Hash a key. A fast hash is enough, since a key has 192 random bits."""
    return hashlib.sha256(key.encode()).digest()


def principal_of_key(connection: sa.Connection, key_id: str) -> Principal:
    if (row := connection.execute(_KEY_WITH_ROLES, {"key_id": key_id}).first()) is None:
        raise _invalid()
    if row.account_id is None:
        message = "this key belongs to no account; sign in, and make one under /api/me/keys"
        raise ApiError("invalid_token", message)
    return _principal(row)


def _load(key_id: str, connection: sa.Connection) -> KeyHolder | None:
    if (row := connection.execute(_KEY_WITH_ROLES, {"key_id": key_id}).first()) is None:
        return None
    scopes = granted(_principal(row), row.app_id, row.app_role) if row.account_id else _scopes(row._asdict())
    return KeyHolder(key_id, row.client_id, scopes & CLIENT_SCOPES, row.expires_at, row.digest)


def _principal(row: sa.Row[Any]) -> Principal:
    return Principal(row.username, row.role, "key", row.account_id, _scopes(row._asdict()), row.app_id)


def _scopes(row: dict[str, Any]) -> frozenset[str]:
    allowed = KEY_SCOPES if row["account_id"] else CLIENT_SCOPES
    return allowed if row["scopes"] is None else allowed & set(row["scopes"].split())


def _shown(row: dict[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in Key.model_fields} | {"scopes": sorted(_scopes(row))}


def _invalid() -> ApiError:
    return HubError(
        "invalid_key", "the API key is unknown or was revoked; `traforetto keys create` makes one"
    )
