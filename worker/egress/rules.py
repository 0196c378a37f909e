"""Which names and addresses a guest may reach, as pure functions."""

from collections.abc import Collection, Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Annotated, Literal

from pydantic import AfterValidator

from traforetto.common.api.models import AllowList

NetworkPolicy = Literal["none", "public", "unrestricted"] | AllowList
Address = IPv4Address | IPv6Address
Exemption = tuple[IPv4Network | IPv6Network, int | None]

_GLOBAL_UNICAST = IPv6Network("2000::/3")
_NAT64 = IPv6Network("64:ff9b::/96")
# Older Pythons call the first range global. The second is Azure's host agent.
_NOT_PUBLIC_AFTER_ALL = (IPv4Network("192.0.0.0/24"), IPv4Network("168.63.129.16/32"))


def parse_exemption(text: str) -> Exemption:
    """Parse an `egress_allow` entry: `10.1.0.0/16`, or with a port, `10.1.2.3:443`, `fd00::/8:443`."""
    network, port = text, None
    if ":" in text.partition("/")[2] or text.count(":") == 1:
        network, _, port = text.rpartition(":")
    try:
        if port is not None and not 0 < int(port) < 65536:
            raise ValueError
        return ip_network(network, strict=False), None if port is None else int(port)
    except ValueError:
        message = "must be an address range such as 10.1.0.0/16, or with a port, 10.1.2.3:443"
        raise ValueError(message) from None


def _checked(text: str) -> str:
    parse_exemption(text)
    return text


Destination = Annotated[str, AfterValidator(_checked)]


def name_allowed(host: str, patterns: Iterable[str]) -> bool:
    """Whether a pattern matches. `*.example.org` is every name below example.org, but not that itself."""
    host = host.lower().removesuffix(".")
    tidy = (pattern.lower().removesuffix(".") for pattern in patterns)
    return any(
        host.endswith(pattern[1:]) if pattern.startswith("*.") else host == pattern for pattern in tidy
    )


def host_allowed(host: str, policy: NetworkPolicy) -> bool:
    return name_allowed(host, policy.allow) if isinstance(policy, AllowList) else policy != "none"


def zones_for(policy: NetworkPolicy, has_exemptions: bool) -> set[str]:
    """The listeners of a guest's relay through which this policy could allow something."""
    if policy == "none":
        return set()
    # A list can hold addresses too, and no name ends in a number.
    if isinstance(policy, AllowList) and not any(host.rpartition(".")[2].isdigit() for host in policy.allow):
        return {"named"}
    return {"named", "public", *["private"] * has_exemptions}


def address_allowed(
    address: Address, port: int | None, exemptions: Iterable[Exemption], own: Collection[Address] = ()
) -> bool:
    """Whether a guest may reach the address. The host's `own` are closed even if public. No `port` means any."""
    if isinstance(address, IPv6Address):
        inner = IPv4Address(int(address) & 0xFFFFFFFF) if address in _NAT64 else address.ipv4_mapped
        address = inner or address
    if any(
        address in network and (port is None or only_port in (None, port))
        for network, only_port in exemptions
    ):
        return True
    if address in own or address.is_multicast or not address.is_global:
        return False
    if isinstance(address, IPv6Address):
        return address in _GLOBAL_UNICAST and address.sixtofour is None and address.teredo is None
    return not any(address in network for network in _NOT_PUBLIC_AFTER_ALL)
