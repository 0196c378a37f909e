"""Parses a URL under /sandboxes/{id}/ports/ into the port, its grant and the path in the guest."""

import re
from typing import NamedTuple

from traforetto.common.api.errors import invalid_request
from traforetto.common.http.proxy.upstream import url_safe

TOKEN_PARAMETER = b"traforetto_token"
_PATH = re.compile(rb"(/sandboxes/\w+/ports/)([1-9][0-9]{0,4})(?:~([\w-]+))?(/.*)?", re.DOTALL)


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
