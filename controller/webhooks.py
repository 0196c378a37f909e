"""Delivers the workers' events to the operator's receivers, off every request's path."""

import asyncio
import hmac
from collections.abc import Iterable

import httpx
import structlog

from traforetto.common.errors import StartupError
from traforetto.common.fleet import Event
from traforetto.common.settings import read_secret
from traforetto.common.tasks import Tasks
from traforetto.controller.settings import WebhookTable

log = structlog.get_logger()

RETRY_PAUSES_SECONDS = (0.5, 1, 2, 4, 8, 16, 32, 64, 128)
_ATTEMPT_SECONDS = 10
_MOST_WAITING = 10_000
_AT_ONCE = 8


class Webhooks:
    def __init__(self, tables: Iterable[WebhookTable], client: httpx.AsyncClient, tasks: Tasks) -> None:
        self._receivers = [_Receiver(number, table, client) for number, table in enumerate(tables, 1)]
        self._tasks = tasks

    def publish(self, events: Iterable[Event]) -> None:
        for event in events:
            for receiver in self._receivers:
                if receiver.admit(event):
                    self._tasks.spawn(receiver.deliver(event), detached=True)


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
        self._waiting = 0

    def admit(self, event: Event) -> bool:
        if event.type not in self._table.events:
            return False
        if self._waiting >= _MOST_WAITING:
            log.error("webhook_dropped", webhook=self._number, event_id=event.event_id, reason="queue full")
            return False
        self._waiting += 1
        return True

    async def deliver(self, event: Event) -> None:
        body = event.model_dump_json().encode()
        try:
            failure = await self._attempt(body)
            for pause in RETRY_PAUSES_SECONDS:
                if failure is None:
                    break
                await asyncio.sleep(pause)
                failure = await self._attempt(body)
        finally:
            self._waiting -= 1
        if failure is not None:
            log.error("webhook_dropped", webhook=self._number, event_id=event.event_id, reason=failure)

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
