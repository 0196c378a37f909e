"""Hashes and checks passwords with Argon2id, and limits how often they can be guessed."""

import asyncio
import time
import unicodedata
from collections import Counter
from functools import cache, partial
from typing import Any

import sqlalchemy as sa
from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.hub.database import Database
from traforetto.hub.errors import HubError
from traforetto.hub.tables import accounts, guesses

TRIES_FROM_ADDRESS = 10
_TRIES_IN_ALL = 100
_WINDOW_SECONDS = 900
_PENDING_OF_ADDRESS = 8
_PENDING_IN_ALL = 32
_LOCK = int.from_bytes(b"guesses")
_HASHER = PasswordHasher()


def hashed(password: str) -> str:
    return _HASHER.hash(unicodedata.normalize("NFKC", password))


class Passwords:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._pending: Counter[str] = Counter()
        self._hashing = asyncio.Lock()  # each takes 64 MiB

    async def hash(self, password: str) -> str:
        async with self._hashing:
            return await asyncio.to_thread(hashed, password)

    async def check(self, username: str, password: str, request: HTTPConnection) -> sa.Row[Any]:
        """Return the account if the password is right. A missing or inactive one takes as long, and fails alike."""
        address = request.client.host if request.client else ""
        if self._pending[address] >= _PENDING_OF_ADDRESS or self._pending.total() >= _PENDING_IN_ALL:
            raise ApiError("rate_limited", "too many people are signing in at once; try again", retry_after=1)
        self._pending[address] += 1
        try:
            account = await self._database.run(partial(_count_try, username, address))
            async with self._hashing:
                matches = await asyncio.to_thread(_matches, account and account.password_hash, password)
        finally:
            self._pending -= Counter([address])
        if account is None or not matches or not account.active:
            raise HubError("invalid_login", "the username or the password is wrong")
        await self._database.execute(guesses.delete().filter_by(username=username, address=address))
        return account


def _count_try(username: str, address: str, connection: sa.Connection) -> sa.Row[Any] | None:
    """Count a try and load the account. It comes before the check, so that guesses at several hubs all count."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
    now, named = time.time(), guesses.c.username == username
    connection.execute(guesses.delete().where(guesses.c.expires_at <= now))
    rows = connection.execute(guesses.select().where(named).order_by(guesses.c.expires_at)).all()
    mine = next((row for row in rows if row.address == address), None)
    if (mine and mine.tries >= TRIES_FROM_ADDRESS) or sum(row.tries for row in rows) >= _TRIES_IN_ALL:
        wait = int((mine or rows[0]).expires_at - now) + 1
        raise ApiError("rate_limited", f"too many wrong passwords; try again in {wait} s", retry_after=wait)
    this = {"username": username, "address": address}
    if mine is None:
        connection.execute(guesses.insert().values(**this, tries=1, expires_at=now + _WINDOW_SECONDS))
    else:
        connection.execute(guesses.update().filter_by(**this).values(tries=mine.tries + 1))
    return connection.execute(accounts.select().where(accounts.c.username == username)).first()


def _matches(stored: str | None, password: str) -> bool:
    try:
        return _HASHER.verify(stored or _dummy_hash(), unicodedata.normalize("NFKC", password))
    except VerificationError:
        return False


@cache
def _dummy_hash() -> str:
    return hashed("")
