"""Translates E2B's network rules into a sandbox's network policy, and refuses those that cannot be enforced."""

import ipaddress
from typing import Literal

from traforetto.hub.e2b.bodies import Network
from traforetto.hub.e2b.errors import E2bError, unsupported

_EVERYTHING = {"0.0.0.0/0", "::/0"}


def policy_for(network: Network, internet: bool | None) -> Literal["none"] | list[str] | None:
    """The allowed hosts, "none", or None if the rules close nothing."""
    for name, value in (network.model_extra or {}).items():
        if value not in ([], {}, ""):  # false too, as it may be meant to close something
            raise unsupported(f"network.{name[:80]}")
    if any(rule.get("transform") for rules in network.rules.values() for rule in rules):
        raise unsupported("network.rules that change requests, as it does not look into TLS")
    if not network.expose_localhost_ports:
        raise unsupported("closing only the ports on localhost; set allowPublicTraffic to false")
    names = [host for host in network.allow_out if not _is_address(host)]
    closed = internet is False or "0.0.0.0/0" in network.deny_out
    if "0.0.0.0/0" in network.allow_out or "*" in names:
        return None
    if not closed:
        if network.deny_out:
            raise unsupported("denying some addresses; deny 0.0.0.0/0, and allow hosts by name")
        if names:
            raise E2bError(400, "network.allowOut names hosts, so denyOut must have 0.0.0.0/0")
        return None
    if set(network.allow_out) - set(names) - _EVERYTHING:
        raise unsupported("addresses in network.allowOut; allow hosts by name")
    return names or "none"


def _is_address(text: str) -> bool:
    try:
        ipaddress.ip_network(text, strict=False)
    except ValueError:
        return False
    return True
