"""Grants: sealed URL segments that open one port of one sandbox for a while, so that its page never sees a token."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.sealing import Sealer

_LAYOUT = struct.Struct("!d?")


class Grant(NamedTuple):
    expires_at: float
    holder_sends_token: bool  # it follows a redirect that began with a token in a header


class Grants:
    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._sealer = Sealer(secrets, "port grant 1")

    def seal(self, grant: Grant, sandbox_id: str, port: int) -> bytes:
        return self._sealer.seal(_LAYOUT.pack(*grant), f"{sandbox_id} {port}".encode())

    def open(self, sealed: bytes, sandbox_id: str, port: int, now: float) -> Grant:
        opened = self._sealer.open(sealed, f"{sandbox_id} {port}".encode())
        grant = None if opened is None else Grant(*_LAYOUT.unpack(opened[0]))
        if grant is None or grant.expires_at <= now:
            reason = "is not for this port" if grant is None else "has expired"
            fix = f"open /ports/{port}/?traforetto_token=... with a new sandbox token"
            raise ApiError("invalid_grant", f"this link {reason}; {fix}")
        return grant
