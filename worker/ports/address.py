"""The URLs under /sandboxes/{id}/ports/: a port, perhaps a grant for it, and the path in the guest."""

import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.auth.sealing import Sealer
from traforetto.common.http.proxy.upstream import url_safe

TOKEN_PARAMETER = b"traforetto_token"
_PATH = re.compile(rb"(/sandboxes/\w+/ports/)([1-9][0-9]{0,4})(?:~([\w-]+))?(/.*)?", re.DOTALL)
_GRANT_LAYOUT = struct.Struct("!d?")


class PortAddress(NamedTuple):
    base: bytes  # the path up to the port, as clients see it
    port: int
    grant: bytes | None
    path: bytes  # empty when even the slash is missing
    query: bytes

    @classmethod
    def parse(cls, mount: bytes, raw_path: bytes, query: bytes) -> "PortAddress":
        """Parse a request's path. `mount` is the path of the worker's URL, which a proxy in front takes off."""
        found = _PATH.fullmatch(raw_path)
        if found is None or int(found[2]) > 65535:
            raise invalid_request("port: must be a number from 1 to 65535, as in /ports/8000/")
        return cls(mount + found[1], int(found[2]), found[3], found[4] or b"", query)

    @property
    def prefix(self) -> bytes:
        return b"%b%d" % (self.base, self.port) + (b"~" + self.grant if self.grant else b"")

    @property
    def target(self) -> bytes:
        """The path and query that the guest is asked for."""
        return url_safe((self.path or b"/") + (b"?" + self.query if self.query else b""))


def take_token(query: bytes) -> tuple[bytes, str | None]:
    """Split our token off a query, leaving the rest byte for byte."""
    kept, token = [], None
    for parameter in query.split(b"&"):
        name, _, value = parameter.partition(b"=")
        if name == TOKEN_PARAMETER:
            token = value.decode("latin-1")
        else:
            kept.append(parameter)
    return b"&".join(kept), token


class Grant(NamedTuple):
    """A sealed URL segment that opens one port of one sandbox for a while, so that its page never sees a token."""

    expires_at: float
    holder_sends_token: bool  # it follows a redirect that began with a token in a header


class Grants:
    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._sealer = Sealer(secrets, "port grant 1")

    def seal(self, grant: Grant, sandbox_id: str, port: int) -> bytes:
        return self._sealer.seal(_GRANT_LAYOUT.pack(*grant), f"{sandbox_id} {port}".encode())

    def open(self, sealed: bytes, sandbox_id: str, port: int, now: float) -> Grant:
        opened = self._sealer.open(sealed, f"{sandbox_id} {port}".encode())
        grant = None if opened is None else Grant(*_GRANT_LAYOUT.unpack(opened[0]))
        if grant is None or grant.expires_at <= now:
            reason = "is not for this port" if grant is None else "has expired"
            fix = f"open /ports/{port}/?traforetto_token=... with a new sandbox token"
            raise ApiError("invalid_grant", f"this link {reason}; {fix}")
        return grant
