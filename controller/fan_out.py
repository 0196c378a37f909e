"""Questions that only the workers can answer, put to all of them at once."""

import asyncio
import time
from typing import TypeVar

import httpx
from pydantic import BaseModel, ValidationError

from traforetto.common import fleet
from traforetto.common.models import Cleanup, ListQuery, SandboxPage
from traforetto.controller.registry import Registry, WorkerEntry

M = TypeVar("M", bound=BaseModel)
_AT_ONCE = 64
_LIST_SECONDS = 3
_CLEANUP_SECONDS = 60


class FanOut:
    def __init__(self, registry: Registry, client: httpx.AsyncClient) -> None:
        self._registry = registry
        self._client = client

    async def sandboxes(self, client_id: str | None, query: ListQuery) -> SandboxPage:
        request = fleet.ListRequest(client_id=client_id, query=query).model_dump_json().encode()
        replies, unreachable = await self._ask(fleet.LIST_PATH, request, fleet.ListReply, _LIST_SECONDS)
        found = [sandbox for reply in replies for sandbox in reply.sandboxes]
        found.sort(key=lambda sandbox: fleet.list_position(sandbox.sandbox_id))
        page = found[: query.limit]
        next_cursor = fleet.list_position(page[-1].sandbox_id) if len(found) > len(page) else None
        return SandboxPage(sandboxes=page, next_cursor=next_cursor, unreachable_workers=unreachable)

    async def cleanup(self) -> Cleanup:
        replies, unreachable = await self._ask(fleet.CLEANUP_PATH, b"", Cleanup, _CLEANUP_SECONDS)
        return Cleanup(
            sandboxes=[sandbox_id for reply in replies for sandbox_id in reply.sandboxes],
            guests=[guest_id for reply in replies for guest_id in reply.guests],
            unreachable_workers=unreachable,
        )

    async def _ask(self, path: str, body: bytes, model: type[M], seconds: float) -> tuple[list[M], list[str]]:
        turns = asyncio.Semaphore(_AT_ONCE)

        async def ask(worker: WorkerEntry) -> M | None:
            if not self._registry.available(worker, time.monotonic()):
                return None
            async with turns:
                clock = worker.report.clock + time.monotonic() - worker.heard_at
                proof = worker.sealer.seal(b"%f" % clock, path.encode() + body)
                try:
                    async with asyncio.timeout(seconds):
                        answer = await self._client.post(
                            worker.report.url + path,
                            content=body,
                            headers={fleet.CONTROLLER_PROOF_HEADER: proof.decode()},
                            timeout=None,
                        )
                    return model.model_validate_json(answer.raise_for_status().content)
                except (httpx.HTTPError, httpx.InvalidURL, TimeoutError, ValidationError):
                    return None

        workers = list(self._registry.workers.values())
        replies = await asyncio.gather(*map(ask, workers))
        unreachable = [
            worker.worker_id for worker, reply in zip(workers, replies, strict=True) if reply is None
        ]
        return [reply for reply in replies if reply is not None], unreachable
