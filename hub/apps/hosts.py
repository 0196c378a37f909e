"""Parses host names and apps' claims on them, such as `*.example.org`, and finds which claim wins."""

import ipaddress
import re
from collections.abc import Iterator
from contextlib import suppress

_LABEL = r"[a-z0-9_]([a-z0-9_-]{0,61}[a-z0-9_])?"
_NAME = re.compile(rf"({_LABEL}\.)+{_LABEL}")
_OPEN_LABEL = re.compile(r"\*|\{[A-Za-z_][A-Za-z0-9_]{0,31}\}")
_LONGEST = 253


def name_in(host: str) -> str | None:
    """The name in a Host header. None for what no app can have: an address, a single label, or nonsense."""
    if len(host) > _LONGEST + 7:
        return None
    name = host.strip().lower().partition(":")[0].removesuffix(".")
    with suppress(ValueError):
        ipaddress.ip_address(name)
        return None
    return name if _NAME.fullmatch(name) else None


def checked_claim(claim: str) -> str:
    first, _, rest = claim.strip().partition(".")
    opening, name = (f"{first}.", rest) if _OPEN_LABEL.fullmatch(first) else ("", claim.strip())
    with suppress(UnicodeError):
        if ":" not in name and (plain := name_in(name.encode("idna").decode())):
            return opening + plain
    raise ValueError(
        "must be like example.org, *.example.org or {tenant}.example.org, with no scheme or port"
    )


def shape_of(claim: str) -> str:
    """A claim with `*` for its `{label}`. Two claims clash if they have the same shape."""
    first, _, rest = claim.partition(".")
    return f"*.{rest}" if _OPEN_LABEL.fullmatch(first) else claim


def shapes_over(name: str) -> Iterator[str]:
    """The shapes of the claims that could cover a name, the most specific first."""
    yield name
    while name := name.partition(".")[2]:
        yield f"*.{name}"


def captured(claim: str, name: str) -> dict[str, str] | None:
    """The label that a claim captures, or None if it does not cover the name: `{tenant}` is only one label."""
    first, _, rest = claim.partition(".")
    if not first.startswith("{"):
        return {}
    label, _, others = name.partition(".")
    return {first[1:-1]: label} if others == rest else None
