"""Delivers the workers' events to the operator's webhooks: signed, retried, and off every request's path."""

import asyncio
import hmac
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from weakref import WeakValueDictionary

import httpx
import structlog
from cachetools import FIFOCache

from traforetto.common.api.errors import StartupError
from traforetto.common.api.limits import KIB, MIB
from traforetto.common.fairness.shares import within_share
from traforetto.common.protocol.heartbeats import Event
from traforetto.common.settings import read_secret
from traforetto.common.tasks import Tasks
from traforetto.controller.settings import WebhookTable

log = structlog.get_logger()

RETRY_PAUSES_SECONDS = (0.5, 1, 2, 4, 8, 16, 32, 64, 128)
_ATTEMPT_SECONDS = 10
_WAITING_BYTES = 80 * MIB
_MIN_EVENT_BYTES = 4 * KIB  # with its task
_MAX_CONCURRENT = 8
_MAX_OPEN = 100_000


@dataclass(slots=True)
class _PendingEvent:
    """An event that some receiver lacks. Its worker keeps the body, and sends it again."""

    worker: str
    event_id: str
    client_id: str
    lacking: set["_Receiver"]
    trying: set["_Receiver"]


class Webhooks:
    def __init__(self, tables: Iterable[WebhookTable], client: httpx.AsyncClient, tasks: Tasks) -> None:
        self._receivers = [_Receiver(number, table, client) for number, table in enumerate(tables, 1)]
        self._tasks = tasks
        self._open = FIFOCache[str, _PendingEvent](_MAX_OPEN)  # forgetting one costs only a repeat
        self._delivered: dict[str, list[str]] = {}  # by worker, until its next heartbeat

    def publish(self, worker: str, events: Iterable[Event]) -> None:
        for event in events:
            if (state := self._open.get(event.event_id)) is None:
                wanting = {receiver for receiver in self._receivers if event.type in receiver.event_types}
                if not wanting:
                    self._delivered.setdefault(worker, []).append(event.event_id)
                    continue
                state = self._open[event.event_id] = _PendingEvent(
                    worker, event.event_id, event.client_id, wanting, set()
                )
            body = event.model_dump_json().encode()
            for receiver in state.lacking - state.trying:
                if receiver.admit(event, len(body)):
                    state.trying.add(receiver)
                    self._tasks.spawn(self._deliver(state, receiver, body), detached=True)

    def take_delivered(self, worker: str) -> list[str]:
        return self._delivered.pop(worker, [])

    async def _deliver(self, state: _PendingEvent, receiver: "_Receiver", body: bytes) -> None:
        if await receiver.deliver(state.event_id, state.client_id, body):
            state.lacking.remove(receiver)
        state.trying.remove(receiver)
        if not state.lacking:
            self._open.pop(state.event_id, None)
            self._delivered.setdefault(state.worker, []).append(state.event_id)


class _Receiver:
    """One webhook. It is logged by its number in the config file, since a URL may hold a secret."""

    def __init__(self, number: int, table: WebhookTable, client: httpx.AsyncClient) -> None:
        secret = read_secret("webhook.secret", table.secret, table.secret_file)
        if secret is None:
            raise StartupError(f"[[webhook]] number {number} has no secret; set secret or secret_file")
        self.event_types = table.events
        self._secret = secret
        self._number = number
        self._url = table.url
        self._client = client
        self._slots = asyncio.Semaphore(_MAX_CONCURRENT)
        self._client_slots: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()
        self._waiting: Counter[str] = Counter()  # bytes, by client

    def admit(self, event: Event, size: int) -> bool:
        if not within_share(self._waiting[event.client_id], _WAITING_BYTES - self._waiting.total()):
            log.warning("webhook_put_off", webhook=self._number, event_id=event.event_id, reason="queue full")
            return False
        self._waiting[event.client_id] += max(size, _MIN_EVENT_BYTES)
        return True

    async def deliver(self, event_id: str, client_id: str, body: bytes) -> bool:
        # A client queues for only so many slots at once, so another's event is never far from the front.
        own_slots = self._client_slots.setdefault(client_id, asyncio.Semaphore(_MAX_CONCURRENT))
        try:
            for pause in (*RETRY_PAUSES_SECONDS, None):
                async with own_slots:
                    failure = await self._attempt(body)
                if failure is None or pause is None:
                    break
                await asyncio.sleep(pause)
        finally:
            self._waiting -= Counter({client_id: max(len(body), _MIN_EVENT_BYTES)})
        if failure is not None:
            log.warning("webhook_put_off", webhook=self._number, event_id=event_id, reason=failure)
        return failure is None

    async def _attempt(self, body: bytes) -> str | None:
        signature = "sha256=" + hmac.new(self._secret, body, "sha256").hexdigest()
        headers = {"content-type": "application/json", "x-webhook-signature": signature}
        try:
            async with (
                self._slots,
                asyncio.timeout(_ATTEMPT_SECONDS),
                self._client.stream("POST", self._url, content=body, headers=headers) as response,
            ):
                return None if response.is_success else f"status {response.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            return type(error).__name__
