"""Hashing passwords with Argon2id, and holding back whoever guesses them."""

import asyncio
import time
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import sqlalchemy as sa
from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from traforetto.common.api.errors import ApiError
from traforetto.hub.accounts.tables import accounts, guesses
from traforetto.hub.database import Database
from traforetto.hub.errors import HubError

T = TypeVar("T")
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
        return await self._in_thread(partial(hashed, password))

    async def check(self, username: str, password: str, address: str) -> sa.Row[tuple[object, ...]]:
        """Gives the account. One that does not exist, or is not active, takes as long and gets the same answer."""
        if self._pending[address] >= _PENDING_OF_ADDRESS or self._pending.total() >= _PENDING_IN_ALL:
            raise ApiError("rate_limited", "too many people are signing in at once; try again", retry_after=1)
        self._pending[address] += 1
        try:
            account = await self._database.run(partial(_count_try, username, address))
            matches = await self._in_thread(partial(_matches, account and account.password_hash, password))
        finally:
            self._pending -= Counter([address])
        if account is None or not matches or not account.active:
            raise HubError("invalid_login", "the username or the password is wrong")
        mine = guesses.delete().where(guesses.c.username == username, guesses.c.address == address)
        await self._database.run(lambda connection: connection.execute(mine))
        return account

    async def _in_thread(self, work: Callable[[], T]) -> T:
        async with self._hashing:
            return await asyncio.to_thread(work)


def _count_try(username: str, address: str, connection: sa.Connection) -> sa.Row[tuple[object, ...]] | None:
    """Before the password is looked at, so that guesses at several hubs at once all count."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK)))
    now, named = time.time(), guesses.c.username == username
    connection.execute(guesses.delete().where(guesses.c.expires_at <= now))
    rows = connection.execute(guesses.select().where(named).order_by(guesses.c.expires_at)).all()
    mine = next((row for row in rows if row.address == address), None)
    if (mine and mine.tries >= TRIES_FROM_ADDRESS) or sum(row.tries for row in rows) >= _TRIES_IN_ALL:
        wait = int((mine or rows[0]).expires_at - now) + 1
        raise ApiError("rate_limited", f"too many wrong passwords; try again in {wait} s", retry_after=wait)
    if mine is None:
        row = {"username": username, "address": address, "tries": 1, "expires_at": now + _WINDOW_SECONDS}
        connection.execute(guesses.insert(), row)
    else:
        connection.execute(
            guesses.update().where(named, guesses.c.address == address).values(tries=mine.tries + 1)
        )
    return connection.execute(accounts.select().where(accounts.c.username == username)).first()


def _matches(stored: str | None, password: str) -> bool:
    try:
        return _HASHER.verify(stored or _nobodys(), unicodedata.normalize("NFKC", password))
    except VerificationError:
        return False


@cache
def _nobodys() -> str:
    return hashed("")
