"""Maps a container's user ids to the host's, in one of three schemes. A guest uses the scheme of its image.

| Scheme | For | A guest's ids on the host | On disk |
|---|---|---|---|
| `own` | A root worker | A range of its own | As the guest sees them, through an id-mapped mount |
| `subordinate` | A user with subordinate ids | That range, which all guests share | In that range |
| `single` | Any other | One | That one |
"""

import errno
import os
import socket
from typing import Literal, NamedTuple, cast

from traforetto.worker.host.as_owner import FIRST_SUBORDINATE, GUEST_IDS, subordinate_ids

Scheme = Literal["own", "subordinate", "single"]
NOBODY = 65534
# In what systemd leaves unassigned, and below 2**31, which some programs take for negative.
_RANGES = range(0x7200_0000, 0x7FFE_0000, GUEST_IDS)
UNUSED_UID = 1_900_000_000


class Owners(NamedTuple):
    """Which of the host's ids own an image's files."""

    scheme: Scheme
    only: int | None = None  # under `single`, where it is not the worker's user

    @property
    def suffix(self) -> str:
        """The ending of an image's version that names these owners."""
        if self.scheme == "subordinate":
            return ".from-{}-{}".format(*subordinate_ids() or (0, 0))
        return ".own" if self.scheme == "own" else ""

    @property
    def words(self) -> tuple[str, str]:
        """These owners as a program's arguments."""
        return self.scheme, str(self.only or "")

    @classmethod
    def from_words(cls, scheme: str, only: str) -> "Owners":
        return cls(cast(Scheme, scheme), int(only) if only else None)

    @property
    def folder_mode(self) -> int:
        """The mode of the folder above such files. Under `own` it is private, as set-id programs are truly root's."""
        return 0o700 if self.scheme == "own" else 0o711

    def in_guest(self, on_disk: int) -> int:
        """The reverse of `on_disk`, where a guest has more than one account."""
        guest_id = on_disk - self.on_disk(0)
        return guest_id if 0 <= guest_id < GUEST_IDS else NOBODY

    def on_disk(self, guest_id: int) -> int:
        """The owner on disk for a guest's id, as root or `become_owner` sees it. -1 leaves a file as it is."""
        if self.scheme == "single":
            return self.only or -1
        first = FIRST_SUBORDINATE if self.scheme == "subordinate" else 0
        return first + (guest_id if 0 <= guest_id < GUEST_IDS else NOBODY)


def candidates(container_uid: int | None) -> list[Owners]:
    """The schemes that this worker could use, the best first. The last is always `single`."""
    if os.geteuid() != 0:
        return [*([Owners("subordinate")] if subordinate_ids() else []), Owners("single")]
    single = Owners("single", container_uid or (UNUSED_UID if _can_give(UNUSED_UID) else NOBODY))
    return [single] if container_uid or not _can_give(_RANGES.stop) else [Owners("own"), single]


def claim_range() -> tuple[int, socket.socket]:
    """Reserve a range of ids against every worker on the host, for as long as the socket is open. Returns its first."""
    claim, start = socket.socket(socket.AF_UNIX), int.from_bytes(os.urandom(4))
    for step in range(len(_RANGES)):
        first = _RANGES[(start + step) % len(_RANGES)]
        try:
            claim.bind(f"\0traforetto ids {first}")
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            claim.listen(0)  # so that it can never be connected to something of the host's
            return first, claim
    raise OSError(f"all {len(_RANGES):,} ranges of ids on this host are in use")


def _can_give(host_id: int) -> bool:
    """Whether this id exists here. A root that is itself in a user namespace has only a few."""
    try:
        with open("/proc/self/uid_map") as lines:
            ranges = [list(map(int, line.split())) for line in lines]
    except FileNotFoundError:
        return False
    return any(first <= host_id < first + count for first, _, count in ranges)
