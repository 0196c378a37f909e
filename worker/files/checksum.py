"""The SHA-256 of an upload, computed in a thread while the upload goes on."""

import asyncio
import hashlib

from traforetto.common.api.limits import MIB

_BATCH_BYTES = 1 * MIB


class Checksum:
    """Hashes batches off the event loop. Without SHA instructions, that takes as long as the rest of an upload."""

    def __init__(self, batch_bytes: int = _BATCH_BYTES) -> None:
        self._batch_bytes = min(batch_bytes, _BATCH_BYTES)
        self._hash = hashlib.sha256()
        self._batch = bytearray()  # hashed in one call, as each call waits to take the GIL back
        self._hashing: asyncio.Future[None] | None = None

    async def add(self, chunk: bytes) -> None:
        self._batch += chunk
        if len(self._batch) >= self._batch_bytes:
            await self._catch_up()
            self._hashing = asyncio.get_running_loop().run_in_executor(None, self._hash.update, self._batch)
            self._batch = bytearray()

    async def finish(self) -> str:
        await self._catch_up()
        self._hash.update(self._batch)
        return self._hash.hexdigest()

    async def _catch_up(self) -> None:
        if self._hashing is not None:
            await self._hashing
