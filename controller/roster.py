"""The controller's copy of the roster, and how it is kept equal to the workers' copies."""

import time
from collections.abc import Callable
from itertools import takewhile
from typing import Any

from cachetools import FIFOCache

from traforetto.common.protocol.roster import RosterReply, RosterReport, RosterRow

_MAX_KNOWN_DIGESTS = 10_000
_REMOVED_ROW_MICROSECONDS = 30 * 86400 * 10**6
_DIVERGED = -1


class Roster:
    """The rows, with their changes numbered by `position`. A worker's digest says which position its copy is at."""

    def __init__(self, on_change: Callable[[RosterRow], None]) -> None:
        self.position = 0
        self._on_change = on_change
        self._rows: dict[str, tuple[int, RosterRow]] = {}  # with their positions, the last changed last
        self._digest = 0
        # By digest. A copy that was merged but is no past state is _DIVERGED.
        self._positions = FIFOCache[str, int](_MAX_KNOWN_DIGESTS)
        self._positions["0"] = 0

    def put(self, key: str, value: dict[str, Any], *, is_guess: bool = False) -> None:
        """Set a row. A guess gets the lowest version that will do, so that any later fact replaces it."""
        old = self._rows[key][1] if key in self._rows else RosterRow(key=key, version=0, value={})
        if value != old.value:
            version = max(old.version + 1, 0 if is_guess else time.time_ns() // 1000)
            self._set(RosterRow(key=key, version=version, value=value))

    def merge(self, report: RosterReport) -> bool:
        """Merge a worker's rows, if it sent them. Returns whether any was new."""
        if report.rows is None or self.knows(report):
            return False
        before, oldest = self.position, time.time_ns() // 1000 - _REMOVED_ROW_MICROSECONDS
        for row in report.rows:
            if row.key in self._rows:
                if row.version > self._rows[row.key][1].version:
                    self._set(row)
            elif row.value or row.version > oldest:
                self._set(row)
        self._positions[report.digest] = self.position if report.digest == f"{self._digest:x}" else _DIVERGED
        return self.position > before

    def knows(self, report: RosterReport) -> bool:
        """Whether that worker's copy has nothing to add."""
        return report.digest in self._positions

    def is_stored(self, report: RosterReport, position: int) -> bool:
        return self._positions.get(report.durable_digest, _DIVERGED) >= position

    def reply_to(self, report: RosterReport, complete: bool) -> RosterReply:
        known = self._positions.get(report.digest)
        if known is None:
            return RosterReply(wants_rows=True)
        if known == self.position:
            return RosterReply(complete=complete)
        self._positions[f"{self._digest:x}"] = self.position
        newer = takewhile(lambda entry: entry[0] > known, reversed(self._rows.values()))
        return RosterReply(rows=[row for _, row in newer], replaces=known == _DIVERGED, complete=complete)

    def _set(self, row: RosterRow) -> None:
        if (old := self._rows.pop(row.key, None)) is not None:
            self._digest ^= old[1].digest
        self._digest ^= row.digest
        self.position += 1
        self._rows[row.key] = self.position, row
        self._on_change(row)
