"""Renames cookies under /ports, so that each port sees only its own: all of them share the worker's host."""

from traforetto.common.http.requests import digest
from traforetto.worker.ports.address import PortAddress

_KEPT_ATTRIBUTES = (b"expires", b"max-age", b"secure", b"httponly", b"samesite", b"partitioned")


def cookies_for_guest(header: bytes, address: PortAddress) -> bytes:
    prefix = _name_prefix(address)
    pairs = (pair.strip() for pair in header.split(b";"))
    return b"; ".join(pair.removeprefix(prefix) for pair in pairs if pair.startswith(prefix))


def cookie_for_client(header: bytes, address: PortAddress) -> bytes:
    """A Set-Cookie under a name that is the port's own, for this host only and for no route of the API."""
    pair, *attributes = (part.strip() for part in header.split(b";"))
    parts = [_name_prefix(address) + pair]
    for attribute in attributes:
        name, _, value = (part.strip() for part in attribute.partition(b"="))
        if name.lower() in _KEPT_ATTRIBUTES:
            parts.append(attribute)
        elif name.lower() == b"path" and value.startswith(b"/"):
            path = value.removeprefix(address.prefix)
            # A cookie for the whole site outlives the grant that is in the prefix.
            parts.append(b"Path=" + (address.base if path in (b"", b"/") else address.prefix + path))
    return b"; ".join(parts)


def _name_prefix(address: PortAddress) -> bytes:
    return b"tf%b_" % digest(b"%b%d" % (address.base, address.port))[:16].encode()
