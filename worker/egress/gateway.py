"""One guest's way out: its policy, its open connections, and what it was told and refused."""

import asyncio
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

import asyncssh

from traforetto.common.api.models import RefusalReason
from traforetto.worker.agent.relay import plan
from traforetto.worker.egress.refusals import Refusals
from traforetto.worker.egress.request import ProxyError
from traforetto.worker.egress.rules import NetworkPolicy, doors_for, host_allowed
from traforetto.worker.ssh.pool import Connection

_MAX_REMEMBERED = 512
_TELL_SECONDS = 10


class EgressGateway:
    """It refuses all until it is given a policy."""

    def __init__(self, has_exemptions: bool) -> None:
        self.refusals = Refusals()
        self._has_exemptions = has_exemptions
        self._policy: NetworkPolicy | None = None
        self._passages: dict[Callable[[], None], Collection[str]] = {}
        self._answers: dict[tuple[str, str], None] = {}  # addresses with their names, the oldest first
        self._told = set(plan.OPEN_AT_BOOT)
        self._telling = asyncio.Lock()

    @property
    def policy(self) -> NetworkPolicy:
        return self._policy or "none"

    @property
    def has_policy(self) -> bool:
        return self._policy is not None

    @property
    def is_as_at_boot(self) -> bool:
        return self._doors == self._told == set(plan.OPEN_AT_BOOT)

    @property
    def _doors(self) -> set[str]:
        return doors_for(self._policy or "public", self._has_exemptions)

    def set_policy(self, policy: NetworkPolicy) -> None:
        """Ends the connections that it does not allow."""
        self._policy = policy
        for end, names in list(self._passages.items()):
            if not any(host_allowed(name, policy) for name in names):
                end()

    def check(self, host: str, port: int | None) -> None:
        if not host_allowed(host, self.policy):
            raise self.refuse(host, port, "policy")

    def refuse(self, host: str, port: int | None, reason: RefusalReason) -> ProxyError:
        self.refusals.note(host, port, reason)
        if reason == "policy":
            return ProxyError(b"403 Forbidden", f"this sandbox's network policy does not allow {host}")
        return ProxyError(
            b"403 Forbidden", f"{host} is not a public address; the operator can set egress_allow"
        )

    def note_answer(self, name: str, address: str) -> None:
        """A connection to that address then outlasts a change to a list that has the name."""
        self._answers.pop((address, name), None)
        self._answers[address, name] = None
        if len(self._answers) > _MAX_REMEMBERED:
            del self._answers[next(iter(self._answers))]

    @contextmanager
    def passage(self, host: str, port: int, end: Callable[[], None]) -> Iterator[None]:
        """From before a connection is made, so that no change of policy can miss it."""
        self.check(host, port)
        self._passages[end] = [host, *[name for address, name in self._answers if address == host][-8:]]
        try:
            yield
        finally:
            del self._passages[end]

    async def tell_guest(self, connection: Connection, *, anew: bool = False) -> None:
        """Which of its relay's doors to keep open. It may have no relay, and then needs to know nothing."""
        async with self._telling:
            if (doors := self._doors) == self._told and not anew:
                return
            self._told = doors
            with suppress(asyncssh.Error, OSError):
                async with asyncio.timeout(_TELL_SECONDS):
                    reader, writer = await connection.open_connection(
                        "127.0.0.1", plan.CONTROL_PORT, window=1024
                    )
                    try:
                        writer.write(" ".join(sorted(doors)).encode() + b"\n")
                        await reader.read(1)
                    finally:
                        writer.channel.abort()
