"""Delivers the workers' events to the operator's receivers, off every request's path."""

import asyncio
import hmac
from collections import Counter
from collections.abc import Iterable
from weakref import WeakValueDictionary

import httpx
import structlog

from traforetto.common.errors import StartupError
from traforetto.common.fleet import Event
from traforetto.common.limits import KIB, MIB
from traforetto.common.settings import read_secret
from traforetto.common.shares import within_share
from traforetto.common.tasks import Tasks
from traforetto.controller.settings import WebhookTable

log = structlog.get_logger()

RETRY_PAUSES_SECONDS = (0.5, 1, 2, 4, 8, 16, 32, 64, 128)
_ATTEMPT_SECONDS = 10
_WAITING_BYTES = 80 * MIB
_LEAST_EVENT_BYTES = 4 * KIB  # with its task
_AT_ONCE = 8


class Webhooks:
    def __init__(self, tables: Iterable[WebhookTable], client: httpx.AsyncClient, tasks: Tasks) -> None:
        self._receivers = [_Receiver(number, table, client) for number, table in enumerate(tables, 1)]
        self._tasks = tasks

    def publish(self, events: Iterable[Event]) -> None:
        for event in events if self._receivers else ():
            body = event.model_dump_json().encode()
            for receiver in self._receivers:
                if receiver.admit(event, len(body)):
                    self._tasks.spawn(receiver.deliver(event.event_id, event.client_id, body), detached=True)


class _Receiver:
    """Logged by its number in the file, since a URL may hold a secret."""

    def __init__(self, number: int, table: WebhookTable, client: httpx.AsyncClient) -> None:
        secret = read_secret("webhook.secret", table.secret, table.secret_file)
        if secret is None:
            raise StartupError(f"[[webhook]] number {number} has no secret; set secret or secret_file")
        self._secret = secret
        self._number = number
        self._table = table
        self._client = client
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self._client_turns: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()
        self._waiting: Counter[str] = Counter()  # bytes, by client

    def admit(self, event: Event, size: int) -> bool:
        if event.type not in self._table.events:
            return False
        if not within_share(self._waiting[event.client_id], _WAITING_BYTES - self._waiting.total()):
            log.error("webhook_dropped", webhook=self._number, event_id=event.event_id, reason="queue full")
            return False
        self._waiting[event.client_id] += max(size, _LEAST_EVENT_BYTES)
        return True

    async def deliver(self, event_id: str, client_id: str, body: bytes) -> None:
        # A client queues for only so many turns at once, so another's event is never far from the front.
        own_turns = self._client_turns.setdefault(client_id, asyncio.Semaphore(_AT_ONCE))
        try:
            for pause in (*RETRY_PAUSES_SECONDS, None):
                async with own_turns:
                    failure = await self._attempt(body)
                if failure is None or pause is None:
                    break
                await asyncio.sleep(pause)
        finally:
            self._waiting -= Counter({client_id: max(len(body), _LEAST_EVENT_BYTES)})
        if failure is not None:
            log.error("webhook_dropped", webhook=self._number, event_id=event_id, reason=failure)

    async def _attempt(self, body: bytes) -> str | None:
        signature = "sha256=" + hmac.new(self._secret, body, "sha256").hexdigest()
        headers = {"content-type": "application/json", "x-webhook-signature": signature}
        try:
            async with (
                self._turns,
                asyncio.timeout(_ATTEMPT_SECONDS),
                self._client.stream("POST", self._table.url, content=body, headers=headers) as answer,
            ):
                return None if answer.is_success else f"status {answer.status_code}"
        except (httpx.HTTPError, httpx.InvalidURL, TimeoutError) as error:
            return type(error).__name__
