"""The reconciler's observed state: the sandboxes that carry its owner tag, as the last list showed them."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

from traforetto import AsyncSandbox, Client, errors
from traforetto.reconciler.plan import Health, Replica
from traforetto.reconciler.tags import OWNER, ReplicaTags


@dataclass
class OwnedSandbox:
    sandbox: AsyncSandbox
    tags: ReplicaTags
    lease_seen_at: float  # when its lease last changed, by our own clock

    @property
    def failure(self) -> str | None:
        info = self.sandbox.info
        if info.state == "error":
            return f"its guest failed: {info.error}"
        if info.state == "stopped":
            return "it was stopped"
        # A hibernation that keeps only the disk ends the command, and the wake starts it again.
        if info.exit_code is not None and (
            info.state in ("running", "idle") or "processes" in (info.kept or ())
        ):
            return f"its command exited with {info.exit_code}"
        return None

    @property
    def health(self) -> Health:
        if self.failure:
            return "failed"
        return "starting" if self.sandbox.info.state in ("provisioning", "stopping") else "ready"

    @property
    def replica(self) -> Replica:
        tags, made = self.tags, self.sandbox.info.created_at.timestamp()
        return Replica(self.sandbox.id, tags.name, tags.slot, tags.spec, tags.commit, self.health, made)

    @property
    def is_due_for_renewal(self) -> bool:
        """True at half the lease, by the worker's clock or by ours, which may disagree."""
        half, info = self.tags.ttl_seconds / 2, self.sandbox.info
        left = info.expires_at.timestamp() - time.time()
        return info.state != "provisioning" and (left < half or time.monotonic() - self.lease_seen_at > half)


class ObservedFleet:
    def __init__(self, client: Client, owner: str) -> None:
        self._client = client
        self._owner = owner
        self.owned: dict[str, OwnedSandbox] = {}
        self.error: str | None = None
        """Why the last list was not whole. Sandboxes that it lacks are then kept, for their leases."""

    def __iter__(self) -> Iterator[OwnedSandbox]:
        return iter(self.owned.values())

    async def refresh(self) -> None:
        unreachable: set[str] = set()
        try:
            found = await AsyncSandbox.list(
                tags={OWNER: self._owner}, client=self._client, on_unreachable=unreachable.update
            )
        except errors.ConfigurationError:
            raise
        except errors.TraforettoError as error:
            self.error = f"cannot list the sandboxes: {error}"
            return
        listed = {}
        for sandbox in found:
            if tags := ReplicaTags.parse(sandbox.info, self._owner):
                last = self.owned.get(sandbox.id)
                same = last is not None and last.sandbox.info.expires_at == sandbox.info.expires_at
                listed[sandbox.id] = OwnedSandbox(
                    sandbox, tags, last.lease_seen_at if last and same else time.monotonic()
                )
        self.owned = self.owned | listed if unreachable else listed
        names = ", ".join(sorted(unreachable))
        self.error = f"the list lacks workers that do not answer: {names}" if unreachable else None
