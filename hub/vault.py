"""Encrypts what the hub must be able to read again, under a key that the database alone does not give away."""

import os
from collections.abc import Sequence

import sqlalchemy as sa

from traforetto.common.errors import ApiError
from traforetto.common.sealing import Sealer
from traforetto.hub.tables import lock_changes, secrets

_PREFIX = "vault:"


class Vault:
    def __init__(self, keys: Sequence[bytes]) -> None:
        self._sealer = Sealer(keys, "vault")

    def seal(self, text: str, context: str) -> bytes:
        """It opens only with the same `context`, so a value cannot be moved to another owner's row."""
        return self._sealer.seal(text.encode(), context.encode())

    def open(self, sealed: bytes, context: str) -> str:
        if (opened := self._sealer.open(bytes(sealed), context.encode())) is None:
            raise ApiError(
                "invalid_state", "a secret was stored under a JWT secret that is gone; set it again"
            )
        return opened[0].decode()


def open_vault(connection: sa.Connection, wrapping: Sequence[bytes]) -> Vault:
    """The vault's keys are stored under the first of `wrapping`. Those under a later one move to it."""
    lock_changes(connection)
    wrapper, keys = Sealer(wrapping, "vault key"), []
    rows = connection.execute(secrets.select().where(secrets.c.name.startswith(_PREFIX))).all()
    for name, value in sorted(rows, reverse=True):
        if (opened := wrapper.open(bytes(value), name.encode())) is not None:
            keys.append(opened[0])
            rewrapped = wrapper.seal(opened[0], name.encode())
            connection.execute(secrets.update().where(secrets.c.name == name).values(value=rewrapped))
    if not keys:  # the old ones stay, for a hub that is given the right secret again
        name, keys = f"{_PREFIX}{len(rows):06}", [os.urandom(32)]
        connection.execute(secrets.insert().values(name=name, value=wrapper.seal(keys[0], name.encode())))
    return Vault(keys)
