"""The worker's side of its talk with the controller."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import count, islice
from typing import TypeVar

import httpx
import structlog
from pydantic import BaseModel, ValidationError

from traforetto.common import fleet
from traforetto.common.auth import Authenticator
from traforetto.common.errors import ApiError, StartupError
from traforetto.common.ids import new_id
from traforetto.common.models import Virtualization
from traforetto.worker.context import WorkerContext
from traforetto.worker.guests import Guests
from traforetto.worker.pool import Pool
from traforetto.worker.sandboxes import Sandboxes

log = structlog.get_logger()
M = TypeVar("M", bound=BaseModel)

_GATHER_SECONDS = 0.1  # changes that come close together share a report
_FLUSH_SECONDS = 0.5
_EVENTS_PER_REPORT = 200


class Heartbeats:
    def __init__(
        self,
        context: WorkerContext,
        auth: Authenticator,
        client: httpx.AsyncClient,
        offers: Mapping[Virtualization, fleet.Offer],
        guests: Guests,
        pool: Pool,
        sandboxes: Sandboxes,
        trust_origins: Callable[[list[str]], None],
    ) -> None:
        self.boot_id = new_id("boot")
        self.reply: fleet.HeartbeatReply | None = None
        self.connected = False
        self.registered = asyncio.Event()
        self.draining = context.store.fact("draining", "no") == "yes"
        self._context = context
        self._auth = auth
        self._client = client
        self._offers = offers
        self._guests = guests
        self._pool = pool
        self._sandboxes = sandboxes
        self._trust_origins = trust_origins
        self._sequence = count(1)
        self._urgent = asyncio.Event()
        self._next_report = asyncio.Event()
        self._last_complaint: str | None = None

    async def run(self) -> None:
        """Raises if the controller turns this worker away before it has ever accepted it."""
        news = self._context.news
        while True:
            news.fresh.clear()
            self._urgent.clear()
            reported, self._next_report = self._next_report, asyncio.Event()
            began = time.monotonic()
            try:
                await self._beat()
            except ApiError as error:
                self._complain(error)
            reported.set()
            period = (self.reply or self._context.settings).heartbeat_seconds
            rest = period - (time.monotonic() - began)
            if not self.connected:
                await _wait(self._urgent, min(rest, 0.5))
            elif await _wait(news.fresh, rest):
                await _wait(self._urgent, _GATHER_SECONDS)

    async def flush(self, seconds: float = _FLUSH_SECONDS) -> None:
        """Wait for the controller to know what this worker knows now. A brief wait skips one that is down."""
        self._urgent.set()
        self._context.news.changed()
        if self.connected or seconds > _FLUSH_SECONDS:
            await _wait(self._next_report, seconds)

    async def say_goodbye(self) -> None:
        if self.connected:
            with suppress(ApiError):
                await self._beat(stopping=True)

    async def place(self, demand: fleet.Demand) -> fleet.Placement:
        await self.flush(self._context.settings.heartbeat_seconds + 2)
        return await self._post(fleet.PLACE_PATH, demand, fleet.Placement)

    async def _beat(self, *, stopping: bool = False) -> None:
        context, news = self._context, self._context.news
        settled, events = list(news.settled), list(islice(news.events, _EVENTS_PER_REPORT))
        cached = list(self._guests.cached_images)
        report = fleet.Heartbeat(
            hostname=context.settings.hostname,
            url=context.url,
            instance_id=context.store.instance_id,
            boot_id=self.boot_id,
            sequence=next(self._sequence),
            clock=time.monotonic(),
            ticket_salt=context.store.ticket_salt,
            auth_mode=self._auth.mode,
            draining=self.draining,
            stopping=stopping,
            total=self._pool.leases.total,
            leased=self._pool.leases.used,
            allocated=self._guests.machines.used,
            max_warm=context.settings.max_warm_guests,
            offers={
                name: offer.model_copy(
                    update={"cached_images": [image for of, image in cached if of == name]}
                )
                for name, offer in self._offers.items()
            },
            pools=self._pool.reports(),
            sandboxes=self._sandboxes.reports(),
            settled=settled,
            events=events,
        )
        self.reply = reply = await self._post(fleet.HEARTBEAT_PATH, report, fleet.HeartbeatReply)
        for sent, queue in ((settled, news.settled), (events, news.events)):
            for _ in sent:
                queue.popleft()
        if news.events:
            news.changed()
        if not self.connected:
            log.info("registered", controller=context.settings.controller)
        self.connected, self._last_complaint = True, None
        self.registered.set()
        self._trust_origins(reply.console_origins)
        if reply.draining != self.draining:
            self.draining = reply.draining
            context.tasks.spawn(self._remember_draining())
        if not stopping:
            self._pool.set_targets(reply.targets)

    async def _remember_draining(self) -> None:
        self._context.store.set_fact("draining", "yes" if self.draining else "no")

    async def _post(self, path: str, body: BaseModel, model: type[M]) -> M:
        url = self._context.settings.controller
        try:
            answer = await self._client.post(
                url + path,
                content=body.model_dump_json(exclude_defaults=True),
                headers=self._auth.worker_headers(),
            )
            if answer.is_success:
                return model.model_validate_json(answer.content)
            refusal = answer.json()["error"]
            retry_after = 1 if "retry-after" in answer.headers else None
            raise ApiError(answer.status_code, refusal["code"], refusal["message"], retry_after=retry_after)
        except httpx.HTTPError as error:
            reason = f"cannot reach the controller at {url}: {str(error) or type(error).__name__}"
        except (ValidationError, ValueError, LookupError, TypeError):
            reason = f"{url} does not answer like a Traforetto controller"
        raise ApiError(503, "controller_unreachable", reason, retry_after=1)

    def _complain(self, error: ApiError) -> None:
        self.connected = False
        if error.status < 500 and not self.registered.is_set():
            raise StartupError(f"the controller refused this worker: {error.message}")
        if error.message != self._last_complaint:
            self._last_complaint = error.message
            log.warning("heartbeat_failed", reason=error.message)


async def _wait(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
