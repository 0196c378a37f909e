"""The controller's requests to workers: to all, to list or delete sandboxes, or to one, about an image or a volume.

Before a worker saves an image or makes a volume, the controller also has up to 8 workers store that name in the roster.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import Cleanup, ListQuery
from traforetto.common.protocol import fan_out as protocol
from traforetto.common.protocol.responses import content_of
from traforetto.common.protocol.roster import SYNC_ROSTER_PATH, Empty
from traforetto.common.tasks import Tasks
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

M = TypeVar("M", bound=BaseModel)
_MAX_CONCURRENT = 64
_LIST_SECONDS = 3
_CLEANUP_SECONDS = 60
_SYNC_SECONDS = 10
_POLL_SECONDS = 0.005
_QUORUM_SIZE = 8  # in a larger fleet, the others get the change at their next heartbeat
_UNREACHED = (httpx.HTTPError, httpx.InvalidURL, TimeoutError)


@dataclass(eq=False, repr=False)
class FanOut:
    _fleet: Fleet
    _client: httpx.AsyncClient
    _tasks: Tasks

    async def sandboxes(self, client_id: str | None, query: ListQuery) -> bytes:
        """List sandboxes on every worker, and return a `SandboxPage` as JSON."""
        body = protocol.ListRequest(client_id=client_id, query=query).model_dump_json().encode()
        page = _Page(query.limit)
        silent = await self._ask_all(protocol.LIST_PATH, body, protocol.ListReply, _LIST_SECONDS, page.add)
        return page.encoded(silent)

    async def cleanup(self) -> Cleanup:
        replies: list[Cleanup] = []
        silent = await self._ask_all(protocol.CLEANUP_PATH, b"", Cleanup, _CLEANUP_SECONDS, replies.append)
        return Cleanup(
            sandboxes=[sandbox_id for reply in replies for sandbox_id in reply.sandboxes],
            guests=[guest_id for reply in replies for guest_id in reply.guests],
            unreachable_workers=silent,
        )

    async def ask_one(
        self, worker: WorkerEntry, path: str, request: BaseModel, model: type[M], seconds: float
    ) -> M:
        try:
            response = await self._post(worker, path, request.model_dump_json().encode(), seconds)
            return model.model_validate_json(content_of(response))
        except (*_UNREACHED, ValueError):
            reason = f"the worker that has to do this, {worker.report.hostname!r}, did not answer"
            raise self._fleet.registry.unavailable(reason) from None

    async def confirm_roster(self, seconds: float, writer: str | None = None) -> None:
        """Wait until workers other than `writer` have the roster on disk. One that falls silent is not waited for."""
        registry, roster = self._fleet.registry, self._fleet.members.roster
        position, deadline = roster.position, time.monotonic() + seconds
        others = [one for one in self._fleet.reporting(registry.workers) if one.worker_id != writer]
        others.sort(key=lambda one: one.reported_at, reverse=True)
        chosen = [one.worker_id for one in others[:_QUORUM_SIZE]]

        def lagging() -> list[WorkerEntry]:
            workers = self._fleet.reporting(one for one in chosen if one in registry.workers)
            return [one for one in workers if not roster.is_stored(one.report.roster, position)]

        for worker in lagging():
            self._tasks.spawn(self._ask_to_sync(worker), detached=True)
        while late := lagging():
            if time.monotonic() > deadline:
                raise registry.unavailable(
                    f"the worker {late[0].report.hostname!r} is slow to record this change"
                )
            await asyncio.sleep(_POLL_SECONDS)

    async def _ask_to_sync(self, worker: WorkerEntry) -> None:
        with suppress(ApiError):  # its next heartbeat does as well
            await self.ask_one(worker, SYNC_ROSTER_PATH, Empty(), Empty, _SYNC_SECONDS)

    async def _post(self, worker: WorkerEntry, path: str, body: bytes, seconds: float) -> httpx.Response:
        clock = worker.report.clock + time.monotonic() - worker.reported_at
        proof = worker.sealer.seal(b"%f" % clock, path.encode() + body)
        async with asyncio.timeout(seconds):
            headers = {protocol.CONTROLLER_PROOF_HEADER: proof.decode()}
            return await self._client.post(
                worker.report.url + path, content=body, headers=headers, timeout=None
            )

    async def _ask_all(
        self, path: str, body: bytes, model: type[M], seconds: float, on_reply: Callable[[M], None]
    ) -> list[str]:
        """Send a request to every worker. Returns the ids of those that did not respond."""
        registry = self._fleet.registry
        slots = asyncio.Semaphore(_MAX_CONCURRENT)

        async def ask(worker: WorkerEntry) -> bool:
            if not registry.available(worker, time.monotonic()):
                return False
            async with slots:
                try:
                    response = await self._post(worker, path, body, seconds)
                    on_reply(model.model_validate_json(response.raise_for_status().content))
                except (*_UNREACHED, ValidationError):
                    return False
                return True

        workers = list(registry.workers.values())
        replied = await asyncio.gather(*map(ask, workers))
        silent = [worker.worker_id for worker, good in zip(workers, replied, strict=True) if not good]
        absent = {*registry.missing, *registry.incompatible} - registry.workers.keys()
        return silent + sorted(absent)


class _Page:
    """A page of the oldest sandboxes in all replies so far. The rest are dropped as they come, to bound memory."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._entries: list[tuple[str, bytes]] = []
        self._last: str | None = None  # past this position, some are known to be missing

    def add(self, reply: protocol.ListReply) -> None:
        found = [(protocol.list_position(one.sandbox_id), one) for one in reply.sandboxes]
        if reply.cut_short and found:
            self._end_at(found[-1][0])
        self._entries += [(at, one.model_dump_json().encode()) for at, one in found if self._reaches(at)]
        self._entries = sorted(entry for entry in self._entries if self._reaches(entry[0]))
        sizes = accumulate(len(encoded) for _, encoded in self._entries[: self._limit])
        count = max(sum(size <= limits.LIST_PAGE_BYTES for size in sizes), 1)
        if count < len(self._entries):
            del self._entries[count:]
            self._end_at(self._entries[-1][0])

    def encoded(self, unreachable: list[str]) -> bytes:
        sandboxes = b",".join(encoded for _, encoded in self._entries)
        rest = to_json({"next_cursor": self._last, "unreachable_workers": unreachable})
        return b'{"sandboxes":[%b],%b' % (sandboxes, rest[1:])

    def _reaches(self, position: str) -> bool:
        return self._last is None or position <= self._last

    def _end_at(self, position: str) -> None:
        self._last = min(position, self._last or position)
