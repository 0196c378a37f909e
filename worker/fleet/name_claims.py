"""Claims an image's or a volume's name before writing it, so that the fleet knows of it if this worker goes away."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from tenacity import retry, retry_if_exception, stop_after_delay, wait_fixed

from traforetto.common.api.errors import ApiError
from traforetto.common.protocol.inventories import SAVE_PATH, SavePermit, SaveRequest
from traforetto.worker.fleet.controller_client import ControllerClient
from traforetto.worker.fleet.heartbeat import Heartbeats

_PATIENCE_SECONDS = 30  # for a controller that has just started, or a worker that has just fallen silent
_RETRY_SECONDS = 0.2


@dataclass(eq=False, repr=False)
class NameClaims:
    _worker_id: str
    _controller: ControllerClient
    _heartbeats: Heartbeats

    @asynccontextmanager
    async def writing(
        self, client_id: str, name: str, volume_mib: int | None = None
    ) -> AsyncIterator[SavePermit]:
        """Claim the name of an image, or of a volume of that size, for the block that writes it. Then report it."""
        request = SaveRequest(
            client_id=client_id, worker_id=self._worker_id, name=name, volume_mib=volume_mib
        )
        with self._heartbeats.inventories.writing(request):
            await self._heartbeats.flush(surely=True)
            self._heartbeats.check_version()
            yield await self._permit(request)
        await self._heartbeats.publish()

    @retry(
        retry=retry_if_exception(lambda e: isinstance(e, ApiError) and e.code == "worker_unavailable"),
        stop=stop_after_delay(_PATIENCE_SECONDS),
        wait=wait_fixed(_RETRY_SECONDS),
        reraise=True,
    )
    async def _permit(self, request: SaveRequest) -> SavePermit:
        return await self._controller.post(SAVE_PATH, request, SavePermit)
