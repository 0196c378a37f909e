"""The tags by which a reconciler knows its sandboxes. They are all the state that it stores."""

import re
from typing import NamedTuple

from traforetto.common.api import models
from traforetto.common.api.ids import OWNER_TAG_PREFIX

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
