"""One guest's network policy, with the open connections and the recent refusals that go with it."""

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import asyncssh
from cachetools import FIFOCache

from traforetto.common.api.models import Refusal, RefusalReason
from traforetto.worker.agent.relay.plan import CONTROL_PORT, OPEN_AT_BOOT
from traforetto.worker.egress.request import ProxyError
from traforetto.worker.egress.rules import NetworkPolicy, host_allowed, zones_for
from traforetto.worker.ssh.pool import Connection

_MAX_REFUSALS = 100
_MAX_RESOLVED = 512
_NAME_CHARS = 253
_TELL_SECONDS = 10


class EgressGateway:
    """Checks a guest's connections against its policy. It refuses all until it is given one."""

    def __init__(self, has_exemptions: bool) -> None:
        self._has_exemptions = has_exemptions
        self._policy: NetworkPolicy | None = None
        self._connections: dict[Callable[[], None], Collection[str]] = {}
        self._resolved: FIFOCache[tuple[str, str], None] = FIFOCache(_MAX_RESOLVED)  # addresses with names
        self._refusals: FIFOCache[tuple[str, int | None, RefusalReason], Refusal] = FIFOCache(_MAX_REFUSALS)
        self._told = set(OPEN_AT_BOOT)
        self._telling = asyncio.Lock()

    @property
    def policy(self) -> NetworkPolicy:
        return self._policy or "none"

    @property
    def has_policy(self) -> bool:
        return self._policy is not None

    @property
    def is_as_at_boot(self) -> bool:
        return self._zones == self._told == set(OPEN_AT_BOOT)

    @property
    def _zones(self) -> set[str]:
        return zones_for(self._policy or "public", self._has_exemptions)

    def set_policy(self, policy: NetworkPolicy) -> None:
        """Change the policy, and end the connections that it does not allow."""
        self._policy = policy
        for end, names in list(self._connections.items()):
            if not any(host_allowed(name, policy) for name in names):
                end()

    def check(self, host: str, port: int | None) -> None:
        if not host_allowed(host, self.policy):
            raise self.refuse(host, port, "policy")

    def refuse(self, host: str, port: int | None, reason: RefusalReason) -> ProxyError:
        self.note_refusal(host, port, reason)
        if reason == "policy":
            return ProxyError(403, f"this sandbox's network policy does not allow {host}")
        return ProxyError(403, f"{host} is not a public address; the operator can set egress_allow")

    def note_refusal(self, host: str, port: int | None, reason: RefusalReason) -> None:
        host = host[:_NAME_CHARS]
        earlier = self._refusals.pop((host, port, reason), None)
        count = earlier.count + 1 if earlier else 1
        refusal = Refusal(host=host, port=port, reason=reason, count=count, last_at=datetime.now(UTC))
        self._refusals[host, port, reason] = refusal

    def refusals(self) -> list[Refusal]:
        """What the guest was lately refused, the newest first."""
        return list(self._refusals.values())[::-1]

    def note_resolved(self, name: str, address: str) -> None:
        """Remember the name, so that a connection to its address outlasts a change to a list that has it."""
        self._resolved.pop((address, name), None)
        self._resolved[address, name] = None

    @contextmanager
    def tracking(self, host: str, port: int, end: Callable[[], None]) -> Iterator[None]:
        """Check a connection, and `end` it if a new policy forbids it. Enter this before connecting."""
        self.check(host, port)
        self._connections[end] = [host, *[name for address, name in self._resolved if address == host][-8:]]
        try:
            yield
        finally:
            del self._connections[end]

    async def tell_guest(self, connection: Connection, *, anew: bool = False) -> None:
        """Tell the guest's relay which of its listeners to keep open. A guest may have no relay."""
        async with self._telling:
            if (zones := self._zones) == self._told and not anew:
                return
            self._told = zones
            with suppress(asyncssh.Error, OSError):
                async with asyncio.timeout(_TELL_SECONDS):
                    reader, writer = await connection.open_connection("127.0.0.1", CONTROL_PORT, window=1024)
                    try:
                        writer.write(" ".join(sorted(zones)).encode() + b"\n")
                        await reader.read(1)
                    finally:
                        writer.channel.abort()
