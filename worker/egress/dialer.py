"""Resolves names and opens connections for guests, and only to addresses that the rules allow."""

import asyncio
import re
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from ipaddress import ip_address
from typing import TypeVar

import psutil

from traforetto.common.fairness.budgets import ClientBudget
from traforetto.worker.agent.relay import plan
from traforetto.worker.egress.gateway import EgressGateway
from traforetto.worker.egress.request import GuestRequest, ProxyError
from traforetto.worker.egress.rules import Address, address_allowed, parse_exemption
from traforetto.worker.egress.upstream import OutboundConnection, UpstreamProxy

T = TypeVar("T")
_CONNECT_SECONDS = 10
_RECORD_SECONDS = 8
_MAX_ADDRESSES = 16
_MAX_RECORD_BYTES = 50_000
_MADE_UP = "*"
_PLAIN_NAME = re.compile(r"([a-z0-9_-]{1,63}\.){0,40}[a-z][a-z0-9-]{0,62}\.?")


class _NoSuchName(ProxyError):
    def __init__(self, host: str) -> None:
        super().__init__(502, f"cannot resolve {host}")


class Dialer:
    def __init__(self, exemptions: list[str], upstream: UpstreamProxy | None) -> None:
        self.exemptions = [parse_exemption(text) for text in exemptions]
        self._upstream = upstream
        self._proxy_resolves = upstream is not None and upstream.takes_names
        # Threads of its own, so that a guest's slow look-ups hold up none of the worker's other work.
        self._resolvers = ThreadPoolExecutor(64, "egress-dns")

    def close(self) -> None:
        self._resolvers.shutdown(wait=False, cancel_futures=True)

    async def connect(
        self, request: GuestRequest, gateway: EgressGateway, budget: ClientBudget
    ) -> OutboundConnection:
        """Connect to the request's host. The policy must have allowed it first, as a look-up can carry data out."""
        host, port = request.host, request.port
        allowed = await self._allowed(host, port, gateway, budget)
        for target in [host] if self._proxy_resolves else map(str, allowed):
            with suppress(OSError):
                async with asyncio.timeout(_CONNECT_SECONDS):
                    if self._upstream is not None:
                        return await self._upstream.connect(target, request)
                    return OutboundConnection(*await asyncio.open_connection(target, port))
        by = " by the operator's egress_proxy" if self._upstream else ""
        raise ProxyError(502, f"cannot connect to {host}:{port}{by}")

    async def records(self, name: str, kind: int, gateway: EgressGateway, budget: ClientBudget) -> list[str]:
        """The DNS records for a relay's RESOLVE request, in the format of `agent/relay/plan.py`."""
        gateway.check(name, None)
        try:
            if kind != plan.A:
                return await self._in_thread(budget, lambda: _other_records(name, kind))
            allowed = await self._allowed(name, None, gateway, budget)
        except _NoSuchName:
            raise ProxyError(404, f"no such name: {name}") from None
        # The guest has no IPv6, and takes loopback for its own.
        usable = [address for address in allowed if address.version == 4 and not address.is_loopback]
        if gateway.policy != "public" or self._proxy_resolves or not usable:
            return [_MADE_UP]
        for address in usable:
            gateway.note_resolved(name, str(address))
        return [address.packed.hex() for address in usable]

    async def _allowed(
        self, host: str, port: int | None, gateway: EgressGateway, budget: ClientBudget
    ) -> list[Address]:
        """The host's allowed addresses. Empty only where the upstream proxy may know a name that we do not."""
        try:
            found, own = await self._in_thread(budget, lambda: _addresses(host))
        except ProxyError:
            # A name that the proxy could take for an address, such as 0x7f.1 with a dot added, is not passed on.
            if self._proxy_resolves and _PLAIN_NAME.fullmatch(host):
                return []
            raise
        allowed = [address for address in found if address_allowed(address, port, self.exemptions, own)]
        if not allowed:
            raise gateway.refuse(host, port, "not_public")
        return list(dict.fromkeys(allowed))[:_MAX_ADDRESSES]

    async def _in_thread(self, budget: ClientBudget, look_up: Callable[[], T]) -> T:
        """Run a look-up in a thread. That cannot be cancelled, so it counts against its client until it ends."""
        await budget.look_ups.acquire()
        looking = asyncio.get_running_loop().run_in_executor(self._resolvers, look_up)
        looking.add_done_callback(lambda _: budget.look_ups.release())
        # Its caller may have left, and then nobody else would collect the error.
        looking.add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(looking)


def _addresses(host: str) -> tuple[list[Address], set[Address]]:
    try:
        found = [ip_address(info[4][0]) for info in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and error.errno == socket.EAI_AGAIN:
            raise ProxyError(502, f"cannot resolve {host} for now") from None
        raise _NoSuchName(host) from None
    own = {
        ip_address(entry.address.partition("%")[0])
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6)
    }
    return found, own


def _other_records(name: str, kind: int) -> list[str]:
    import dns.exception  # few guests ask, and it takes a tenth of a second to load
    import dns.resolver

    if kind not in plan.RECORD_TYPES:
        return []
    try:
        answer = dns.resolver.resolve(f"{name}.", kind, raise_on_no_answer=False, lifetime=_RECORD_SECONDS)  # type: ignore[arg-type]
    except dns.resolver.NXDOMAIN:
        raise _NoSuchName(name) from None
    except (dns.exception.DNSException, OSError, ValueError):
        raise ProxyError(502, f"cannot resolve {name} for now") from None
    records = [(record.to_wire() or b"").hex() for record in answer.rrset or ()]
    return records if sum(map(len, records)) < 2 * _MAX_RECORD_BYTES else []
