"""The controller's requests to workers: lists and cleanups go to all at once, and storage requests to one."""

import asyncio
import json
import time
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from traforetto.common.api import limits
from traforetto.common.api.models import Cleanup, ListQuery
from traforetto.common.protocol.fan_out import (
    CLEANUP_PATH,
    CONTROLLER_PROOF_HEADER,
    LIST_PATH,
    ListReply,
    ListRequest,
    list_position,
)
from traforetto.common.protocol.responses import content_of
from traforetto.controller.registry import WorkerEntry, WorkerRegistry

M = TypeVar("M", bound=BaseModel)
_MAX_CONCURRENT = 64
_LIST_SECONDS = 3
_CLEANUP_SECONDS = 60
_UNREACHED = (httpx.HTTPError, httpx.InvalidURL, TimeoutError)


class FanOut:
    def __init__(self, registry: WorkerRegistry, client: httpx.AsyncClient) -> None:
        self._registry = registry
        self._client = client

    async def sandboxes(self, client_id: str | None, query: ListQuery) -> bytes:
        """List sandboxes on every worker, and return a `SandboxPage` as JSON."""
        request = ListRequest(client_id=client_id, query=query)
        page = _Page(query.limit)
        unreachable = await self._ask_all(
            LIST_PATH,
            request.model_dump_json().encode(),
            ListReply,
            _LIST_SECONDS,
            page.add,
        )
        return page.encoded(unreachable)

    async def cleanup(self) -> Cleanup:
        replies: list[Cleanup] = []
        unreachable = await self._ask_all(CLEANUP_PATH, b"", Cleanup, _CLEANUP_SECONDS, replies.append)
        return Cleanup(
            sandboxes=[sandbox_id for reply in replies for sandbox_id in reply.sandboxes],
            guests=[guest_id for reply in replies for guest_id in reply.guests],
            unreachable_workers=unreachable,
        )

    async def ask_one(
        self, worker: WorkerEntry, path: str, request: BaseModel, model: type[M], seconds: float
    ) -> M:
        try:
            response = await self._post(worker, path, request.model_dump_json().encode(), seconds)
            return model.model_validate_json(content_of(response))
        except (*_UNREACHED, ValueError):
            reason = f"the worker that has to do this, {worker.report.hostname!r}, did not answer"
            raise self._registry.unavailable(reason) from None

    async def _post(self, worker: WorkerEntry, path: str, body: bytes, seconds: float) -> httpx.Response:
        clock = worker.report.clock + time.monotonic() - worker.reported_at
        proof = worker.sealer.seal(b"%f" % clock, path.encode() + body)
        async with asyncio.timeout(seconds):
            headers = {CONTROLLER_PROOF_HEADER: proof.decode()}
            return await self._client.post(
                worker.report.url + path, content=body, headers=headers, timeout=None
            )

    async def _ask_all(
        self, path: str, body: bytes, model: type[M], seconds: float, on_reply: Callable[[M], None]
    ) -> list[str]:
        """Send a request to every worker. Returns the ids of those that did not respond."""
        slots = asyncio.Semaphore(_MAX_CONCURRENT)

        async def ask(worker: WorkerEntry) -> bool:
            if not self._registry.available(worker, time.monotonic()):
                return False
            async with slots:
                try:
                    response = await self._post(worker, path, body, seconds)
                    on_reply(model.model_validate_json(response.raise_for_status().content))
                except (*_UNREACHED, ValidationError):
                    return False
                return True

        workers = list(self._registry.workers.values())
        replied = await asyncio.gather(*map(ask, workers))
        silent = [worker.worker_id for worker, good in zip(workers, replied, strict=True) if not good]
        absent = {*self._registry.missing, *self._registry.incompatible} - self._registry.workers.keys()
        return silent + sorted(absent)


class _Page:
    """A page of the oldest sandboxes in all replies so far. The rest are dropped as they come, to bound memory."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._entries: list[tuple[str, bytes]] = []
        self._last: str | None = None  # past this position, some are known to be missing

    def add(self, reply: ListReply) -> None:
        found = [(list_position(one.sandbox_id), one) for one in reply.sandboxes]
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
        rest = json.dumps(
            {"next_cursor": self._last, "unreachable_workers": unreachable}, separators=(",", ":")
        )
        return b'{"sandboxes":[%b],%b' % (
            b",".join(encoded for _, encoded in self._entries),
            rest[1:].encode(),
        )

    def _reaches(self, position: str) -> bool:
        return self._last is None or position <= self._last

    def _end_at(self, position: str) -> None:
        self._last = min(position, self._last or position)
