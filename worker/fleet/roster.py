"""This worker's copy of the fleet's roster, which it stores so that a new controller can learn who is missing."""

import asyncio
import sqlite3
import time
from collections.abc import Callable
from functools import reduce
from operator import xor

import structlog

from traforetto.common.protocol.roster import MISSED_HEARTBEATS, RosterReply, RosterReport, RosterRow
from traforetto.common.tasks import Tasks
from traforetto.worker.storage.database import WorkerStore

log = structlog.get_logger()


class RosterCopy:
    def __init__(self, store: WorkerStore, tasks: Tasks, on_change: Callable[[], None]) -> None:
        """`on_change` is called when the controller needs another report."""
        self._store = store
        self._tasks = tasks
        self._on_change = on_change
        self._rows = {row.key: row for row in store.roster()}
        self._digest = self._durable_digest = reduce(xor, (row.digest for row in self._rows.values()), 0)
        self._sends_rows = True
        self._store_is_behind = False
        self._flushing: asyncio.Task[None] | None = None
        self.kept_up = False
        self._last_attempt = time.monotonic()

    def report(self, period_seconds: float) -> RosterReport:
        """Describe the copy. Call it for each attempt at a heartbeat, since it notes the gaps between them.

        After a long gap, the last controller may have gone on without this worker.
        """
        now = time.monotonic()
        if now - self._last_attempt >= (MISSED_HEARTBEATS - 1) * period_seconds:
            self.kept_up = False
        self._last_attempt = now
        return RosterReport(
            digest=f"{self._digest:x}",
            durable_digest=f"{self._durable_digest:x}",
            kept_up=self.kept_up,
            rows=list(self._rows.values()) if self._sends_rows else None,
        )

    def apply(self, reply: RosterReply) -> None:
        self._sends_rows = reply.wants_rows
        self.kept_up |= reply.complete
        if reply.replaces:
            self._rows, self._digest = {}, 0
        for row in reply.rows:
            if row.key in self._rows:
                self._digest ^= self._rows[row.key].digest
            self._rows[row.key] = row
            self._digest ^= row.digest
        if reply.rows or reply.replaces or self._store_is_behind:
            self._save(reply.rows, reply.replaces)
        if self._digest != self._durable_digest and self._flushing is None:
            self._flushing = self._tasks.spawn(self._flush(), detached=True)
        if reply.wants_rows:
            self._on_change()

    async def wait_until_durable(self) -> None:
        if self._flushing is not None:
            await asyncio.wait([self._flushing])

    def _save(self, rows: list[RosterRow], replaces: bool) -> None:
        """Store the rows if the disk takes them. A full one must not stop the fleet's writes, so memory then serves."""
        whole = replaces or self._store_is_behind
        try:
            self._store.save_roster(self._rows.values() if whole else rows, replace=whole)
        except sqlite3.Error as error:
            if not self._store_is_behind:
                log.error("roster_not_stored", reason=str(error))
            self._store_is_behind = True
        else:
            self._store_is_behind = False

    async def _flush(self) -> None:
        try:
            while (digest := self._digest) != self._durable_digest:
                try:
                    await self._store.flush()
                except (OSError, sqlite3.Error) as error:
                    log.error("roster_not_stored", reason=str(error))
                self._durable_digest = digest
                self._on_change()
        finally:
            self._flushing = None
