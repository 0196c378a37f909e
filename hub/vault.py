"""Encrypts what the hub must be able to read again, under keys that the database alone does not give away.

The database holds each of the vault's keys wrapped under every JWT secret that the hub has. A hub with a state folder
also keeps them in a file there, so that it can wrap them again under a new secret when it was never given both.
"""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import sqlalchemy as sa

from traforetto.common.api.errors import ApiError, StartupError
from traforetto.common.auth.sealing import Sealer
from traforetto.common.fsync import fsync_paths
from traforetto.hub.tables import lock_changes, secrets

_PREFIX = "vault:"
_FILE_NAME = "vault.key"
RECOVERY_ADVICE = "start the hub once with that secret as jwt_previous_secret, or set the value again"


class Vault:
    def __init__(self, keys: Sequence[bytes], *, is_missing_keys: bool) -> None:
        self._sealer = Sealer(keys, "vault")
        self.is_missing_keys = is_missing_keys

    def seal(self, text: str, context: str) -> bytes:
        """Encrypt `text`. It opens only with the same `context`, so it cannot be moved to another owner's row."""
        return self._sealer.seal(text.encode(), context.encode())

    def can_open(self, sealed: bytes, context: str) -> bool:
        return self._sealer.open(bytes(sealed), context.encode()) is not None

    def open(self, sealed: bytes, context: str) -> str:
        if (opened := self._sealer.open(bytes(sealed), context.encode())) is None:
            message = f"a secret was stored under a JWT secret that this hub lacks; {RECOVERY_ADVICE}"
            raise ApiError("invalid_state", message)
        return opened[0].decode()


class KeyFile:
    """A copy of the vault's keys in the state folder. It opens only beside the database that it was made for."""

    def __init__(self, directory: Path, hub_secret: bytes) -> None:
        self._path = directory / _FILE_NAME
        self._sealer = Sealer([hub_secret], "vault key file")

    def read(self) -> dict[str, bytes]:
        try:
            lines = self._path.read_bytes().split()
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise StartupError(f"cannot read {self._path}: {error.strerror}") from None
        opened = (self._sealer.open(line, b"") for line in lines)
        return {name: bytes.fromhex(key) for name, key in (json.loads(one[0]) for one in opened if one)}

    def add(self, keys: dict[str, bytes]) -> None:
        """Append new keys. The file only grows, so neither a crash nor another database's hub can remove one."""
        known = self.read()
        new = [json.dumps([name, key.hex()]) for name, key in keys.items() if known.get(name) != key]
        if not new:
            return
        try:
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with open(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as file:
                file.write(b"".join(b"\n" + self._sealer.seal(entry.encode(), b"") for entry in new))
            fsync_paths(self._path, self._path.parent)
        except OSError as error:
            raise StartupError(f"cannot write {self._path}: {error.strerror}") from None


def open_vault(
    connection: sa.Connection, jwt_secrets: Sequence[bytes], hub_secret: bytes, state_dir: Path | None
) -> Vault:
    """Find the vault's keys, and wrap them under today's secrets. One that cannot be opened stays as it is."""
    lock_changes(connection)
    # Development mode has only the database's own secret, which a key from the file must never be put under.
    key_file = KeyFile(state_dir, hub_secret) if state_dir and jwt_secrets else None
    own, *wrappers = (Sealer([secret], "vault key") for secret in (hub_secret, *jwt_secrets))
    wrappers = wrappers or [own]
    spare_keys, keys = key_file.read() if key_file else {}, {}
    rows = connection.execute(secrets.select().where(secrets.c.name.startswith(_PREFIX))).all()
    for name, value in rows:
        wraps = bytes(value).split()
        if key := _unwrap(name, wraps, [*wrappers, own]) or spare_keys.get(name):
            keys[name] = key
            rewrapped = _rewrap(name, key, wraps, wrappers)
            connection.execute(secrets.update().where(secrets.c.name == name).values(value=rewrapped))
    is_missing_keys = len(keys) < len(rows)
    if not keys:
        name, key = f"{_PREFIX}{len(rows):06}", os.urandom(32)
        keys[name] = key
        connection.execute(secrets.insert().values(name=name, value=_rewrap(name, key, [], wrappers)))
    if key_file:
        key_file.add(keys)
    return Vault([keys[name] for name in sorted(keys, reverse=True)], is_missing_keys=is_missing_keys)


def _unwrap(name: str, wraps: Sequence[bytes], wrappers: Sequence[Sealer]) -> bytes | None:
    attempts = (wrapper.open(wrap, name.encode()) for wrap in wraps for wrapper in wrappers)
    return next((opened[0] for opened in attempts if opened), None)


def _rewrap(name: str, key: bytes, wraps: list[bytes], wrappers: Sequence[Sealer]) -> bytes:
    """Add the wraps that are missing, and retire those that are older than the first that this hub opens.

    Wraps are oldest first. A later one may be under the next secret, which another hub has, so it stays.
    """
    first = next((at for at, wrap in enumerate(wraps) if _unwrap(name, [wrap], wrappers)), len(wraps))
    kept = wraps[first:]
    added = [one.seal(key, name.encode()) for one in reversed(wrappers) if not _unwrap(name, kept, [one])]
    return b" ".join(kept + added)
