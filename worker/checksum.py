"""The SHA-256 of a stream, worked out beside the event loop."""

import asyncio
import hashlib

from traforetto.common.limits import MIB

_BATCH_BYTES = 1 * MIB


class Checksum:
    """On a processor without SHA instructions, hashing takes as long as the rest of an upload."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._batch: list[bytes] = []
        self._batch_bytes = 0
        self._hashing: asyncio.Future[None] | None = None

    async def add(self, chunk: bytes) -> None:
        self._batch.append(chunk)
        self._batch_bytes += len(chunk)
        if self._batch_bytes >= _BATCH_BYTES:
            await self._catch_up()
            self._hashing = asyncio.get_running_loop().run_in_executor(None, self._take_in, self._batch)
            self._batch, self._batch_bytes = [], 0

    async def finish(self) -> str:
        await self._catch_up()
        self._take_in(self._batch)
        return self._hash.hexdigest()

    async def _catch_up(self) -> None:
        if self._hashing is not None:
            await self._hashing

    def _take_in(self, chunks: list[bytes]) -> None:
        self._hash.update(b"".join(chunks))  # in one call, as each waits to take the GIL back
