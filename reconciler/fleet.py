"""The reconciler's observed state: the sandboxes that carry its owner tag, as the last list showed them.

Their tags are all the state that it stores.
"""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from traforetto import AsyncSandbox, Client, errors
from traforetto.common.api import models
from traforetto.common.api.ids import OWNER_TAG_PREFIX
from traforetto.reconciler.plan import Health, Replica

OWNER = f"{OWNER_TAG_PREFIX}owner"
REPLICA = f"{OWNER_TAG_PREFIX}replica"
SPEC = f"{OWNER_TAG_PREFIX}spec"
COMMIT = f"{OWNER_TAG_PREFIX}commit"
TTL = f"{OWNER_TAG_PREFIX}ttl"
_SHAPES = {
    REPLICA: r"[^/]+/[0-9]{1,9}",
    SPEC: r"[0-9a-f]+",
    COMMIT: r"[0-9a-f]{40,64}",
    TTL: r"[1-9][0-9]{0,8}",
}


class ReplicaTags(NamedTuple):
    owner: str
    name: str
    slot: int
    spec: str
    commit: str
    ttl_seconds: int

    def as_dict(self) -> dict[str, str]:
        return {
            OWNER: self.owner,
            REPLICA: f"{self.name}/{self.slot}",
            SPEC: self.spec,
            COMMIT: self.commit,
            TTL: str(self.ttl_seconds),
        }

    @classmethod
    def parse(cls, sandbox: models.Sandbox, owner: str) -> "ReplicaTags | None":
        """Read a sandbox's tags. None for a stranger, also one that has copied the tags but not the name."""
        tags = sandbox.tags
        if not all(re.fullmatch(shape, tags.get(tag, "")) for tag, shape in _SHAPES.items()):
            return None
        name, slot = tags[REPLICA].split("/")
        if (tags.get(OWNER), sandbox.name) != (owner, name):
            return None
        return cls(owner, name, int(slot), tags[SPEC], tags[COMMIT], int(tags[TTL]))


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
        self.client = client
        self.owner = owner
        self.owned: dict[str, OwnedSandbox] = {}
        self.error: str | None = None
        """Why the last list was not whole. Sandboxes that it lacks are then kept, for their leases."""

    def __iter__(self) -> Iterator[OwnedSandbox]:
        return iter(self.owned.values())

    async def refresh(self) -> None:
        unreachable: set[str] = set()
        try:
            found = await AsyncSandbox.list(
                tags={OWNER: self.owner}, client=self.client, on_unreachable=unreachable.update
            )
        except errors.ConfigurationError:
            raise
        except errors.TraforettoError as error:
            self.error = f"cannot list the sandboxes: {error}"
            return
        listed = {}
        for sandbox in found:
            if tags := ReplicaTags.parse(sandbox.info, self.owner):
                last = self.owned.get(sandbox.id)
                same = last is not None and last.sandbox.info.expires_at == sandbox.info.expires_at
                listed[sandbox.id] = OwnedSandbox(
                    sandbox, tags, last.lease_seen_at if last and same else time.monotonic()
                )
        self.owned = self.owned | listed if unreachable else listed
        names = ", ".join(sorted(unreachable))
        self.error = f"the list lacks workers that do not answer: {names}" if unreachable else None
