"""The worker's heartbeat loop: sends reports to the controller, sooner when something changes, and applies replies."""

import asyncio
import math
import sqlite3
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import structlog

from traforetto.common.api.errors import ApiError, StartupError
from traforetto.common.protocol.heartbeats import HeartbeatReply
from traforetto.common.protocol.roster import MISSED_HEARTBEATS
from traforetto.worker.fleet.controller_client import ControllerClient
from traforetto.worker.fleet.report import Reporter
from traforetto.worker.fleet.roster import RosterCopy
from traforetto.worker.sandboxes.outbox import BYTES_PER_REPORT, Outbox, PendingEvent
from traforetto.worker.storage.database import WorkerStore

log = structlog.get_logger()

_GATHER_SECONDS = 0.1  # changes that come close together share a report
_FLUSH_SECONDS = 0.5
_RESEND_SECONDS = 300  # a little over the controller's own round of tries


@dataclass(eq=False, repr=False)
class Heartbeats:
    _controller: ControllerClient
    _reporter: Reporter
    _roster: RosterCopy
    _outbox: Outbox
    _store: WorkerStore
    _period_seconds: float
    _on_reply: Callable[[HeartbeatReply], None]

    def __post_init__(self) -> None:
        self.boot_id = self._reporter.boot_id
        self.inventories = self._reporter.inventories
        self.reply: HeartbeatReply | None = None
        self.connected = False
        self.version_error: str | None = None  # set while the controller is of another release
        self.registered = asyncio.Event()
        self.draining = self._store.metadata("draining", "no") == "yes"
        self._first_epoch = self._store.metadata("first_epoch", "")
        self._urgent = asyncio.Event()
        self._next_report = asyncio.Event()
        self._event_bytes = BYTES_PER_REPORT
        self._last_error: str | None = None
        self._acknowledged_as_of = -math.inf  # when the last report that got a reply was made

    async def run(self) -> None:
        """Send heartbeats for ever. Raises if the controller rejects this worker before it has ever accepted it."""
        while True:
            self._outbox.fresh.clear()
            self._urgent.clear()
            reported, self._next_report = self._next_report, asyncio.Event()
            began = time.monotonic()
            try:
                self._on_reply(await self._beat())
                self._acknowledged_as_of = began
            except ApiError as error:
                self._on_error(error)
            reported.set()
            rest = self._period() - (time.monotonic() - began)
            if not self.connected:
                await _wait(self._urgent, min(rest, 0.5))
            elif await _wait(self._outbox.fresh, rest):
                await _wait(self._urgent, _GATHER_SECONDS)

    async def flush(self, *, surely: bool = False) -> None:
        """Send a heartbeat now and wait for it: briefly and only while connected, unless `surely`."""
        self._urgent.set()
        self._outbox.changed()
        if self.connected or surely:
            await _wait(self._next_report, self._period_seconds + 2 if surely else _FLUSH_SECONDS)

    async def publish(self) -> None:
        """Wait until the controller has this worker's present state, or else must count this worker as away."""
        began = time.monotonic()
        deadline = began + MISSED_HEARTBEATS * self._period()
        while self._acknowledged_as_of < began and time.monotonic() < deadline:
            await self.flush(surely=True)
            if not self.connected:
                await asyncio.sleep(_FLUSH_SECONDS)

    async def sync_roster(self) -> None:
        """Fetch the roster's changes, store them and report that, without waiting for the next heartbeat."""
        await self.flush(surely=True)
        await self._roster.wait_until_durable()
        await self.flush()

    def check_version(self) -> None:
        """Raise while the controller is of another release."""
        if self.version_error:
            raise ApiError("version_mismatch", self.version_error, retry_after=1)

    def _period(self) -> float:
        return self.reply.heartbeat_seconds if self.reply else self._period_seconds

    async def say_goodbye(self) -> None:
        if self.connected:
            with suppress(ApiError):
                await self._beat(shutting_down=True)

    async def _beat(self, *, shutting_down: bool = False) -> HeartbeatReply:
        # After a failure the report goes without events, so that they cannot keep this worker from registering.
        events = self._outbox.next_events(self._event_bytes) if self.connected else []
        try:
            reply = await self._send(events, shutting_down)
        except ApiError as error:
            if error.code != "body_too_large" or not events:
                raise
            self._event_bytes = sum(pending.size for pending in events) // 2
            if len(events) == 1:
                self._outbox.drop(events[0], error.message)
            reply = await self._send([], shutting_down)
        if self._outbox.pending:
            self._outbox.changed()
        else:
            self._event_bytes = BYTES_PER_REPORT
        if not self.connected:
            log.info("registered", controller=self._controller.url)
        self.reply, self.connected = reply, True
        self._last_error = self.version_error = None
        self.registered.set()
        self._remember(reply)
        return reply

    async def _send(self, events: list[PendingEvent], shutting_down: bool) -> HeartbeatReply:
        report = self._reporter.report(self._roster.report(self._period()))
        report.draining, report.shutting_down = self.draining, shutting_down
        report.first_epoch = self._first_epoch
        report.settled, report.events = self._outbox.next_settled(), [pending.event for pending in events]
        reply = await self._controller.send_heartbeat(report)
        self._roster.apply(reply.roster)
        if self.inventories.apply(reply):
            await self.inventories.refresh(self._period())
            self._outbox.changed()
        # What a controller had is lost with it, and what it said is lost with its reply.
        now, same = time.monotonic(), self.connected and self.reply and self.reply.epoch == reply.epoch
        self._outbox.send_again(now - _RESEND_SECONDS if same else math.inf)
        self._outbox.handed_over(report.settled, events, now)
        self._outbox.delivered(reply.delivered_events)
        return reply

    def _remember(self, reply: HeartbeatReply) -> None:
        try:
            if reply.draining != self.draining:
                self.draining = reply.draining
                self._store.set_metadata("draining", "yes" if self.draining else "no")
            if not self._first_epoch:
                self._first_epoch = reply.epoch
                self._store.set_metadata("first_epoch", reply.epoch)
        except sqlite3.Error as error:
            log.error("fact_not_stored", reason=str(error))

    def _on_error(self, error: ApiError) -> None:
        self.connected = False
        if error.code == "version_mismatch":
            self.version_error, self.reply = error.message, None  # with no reply, no ticket is redeemed
            self._roster.kept_up = False  # a controller is running without this worker
        if error.status < 500 and not self.registered.is_set():
            raise StartupError(f"the controller refused this worker: {error.message}")
        if error.message != self._last_error:
            self._last_error = error.message
            log.warning("heartbeat_failed", reason=error.message)


async def _wait(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
