"""The roster: a small table of the fleet's workers and of the images' and volumes' names that each holds.

Every worker stores a copy, and only the controller writes rows or reads their values. A new controller merges the
copies, and so learns who is missing.
"""

import hashlib
from typing import Any

from pydantic import BaseModel, Field

SYNC_ROSTER_PATH = "/fleet/roster/sync"
MISSED_HEARTBEATS = 3  # after which the controller goes on without a worker


class Empty(BaseModel):
    """The body of a request to SYNC_ROSTER_PATH, and of its response."""


class RosterRow(BaseModel):
    key: str
    version: int = Field(description="Of two rows with one key, the higher wins.")
    value: dict[str, Any] = Field(description="Empty for a row that was removed.")

    @property
    def digest(self) -> int:
        """This row's hash. The digest of a whole roster is the XOR of its rows'."""
        content = f"{self.version} {self.key}".encode()
        return int.from_bytes(hashlib.blake2b(content, digest_size=16).digest(), "big")


class RosterReport(BaseModel):
    """The state of a worker's copy, as its heartbeat reports it."""

    digest: str
    durable_digest: str = Field(description="Of the last state that has reached its disk.")
    kept_up: bool = Field(description="It has run without a break since it last had the whole roster.")
    rows: list[RosterRow] | None = Field(None, description="All of them, at its start or when asked.")


class RosterReply(BaseModel):
    """The changes that bring a worker's copy up to date."""

    wants_rows: bool = False
    rows: list[RosterRow] = []
    replaces: bool = Field(False, description="The rows are the whole roster.")
    complete: bool = Field(False, description="The controller has finished waiting for its workers.")
