"""Stores the archives that E2B's SDKs upload for a template's COPY steps. The hub never opens one."""

import os
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.hub.database import Database
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.tables import upload_parts, uploads

_PART_BYTES = limits.MIB
_MAX_PARTS = 2048  # of one client
_KEPT_SECONDS = 24 * 3600


class Archives:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def find(self, client_id: str, files_hash: str) -> tuple[str, int] | None:
        """The id and the count of parts of an archive, which is then kept for another day."""
        touch = uploads.update().filter_by(client_id=client_id, hash=files_hash).values(used_at=time.time())
        found = await self._database.rows(touch.returning(uploads.c.upload_id, uploads.c.parts))
        return max(((row.upload_id, row.parts) for row in found), default=None)

    async def store(self, client_id: str, files_hash: str, content: AsyncIterator[bytes]) -> None:
        upload_id = f"{time.time_ns():020d}{os.urandom(8).hex()}"
        named, waiting, count = uploads.c.upload_id == upload_id, bytearray(), 0

        def add(number: int, data: bytes, whole: bool, connection: sa.Connection) -> None:
            held = sa.select(sa.func.sum(uploads.c.parts)).where(uploads.c.client_id == client_id)
            if (connection.scalar(held) or 0) >= _MAX_PARTS:
                message = f"this client's builds have uploaded {_MAX_PARTS:,} MiB or files in a day"
                raise E2bError(413, message)
            if number == 0:
                row = {"upload_id": upload_id, "client_id": client_id, "parts": 0, "used_at": time.time()}
                connection.execute(uploads.insert(), row)
            connection.execute(upload_parts.insert().values(upload_id=upload_id, number=number, data=data))
            progress = {"parts": number + 1, "hash": files_hash if whole else None}
            connection.execute(uploads.update().where(named).values(progress))

        try:
            async for chunk in content:
                waiting += chunk
                if len(waiting) >= _PART_BYTES:
                    await self._database.run(partial(add, count, bytes(waiting), False))
                    waiting, count = bytearray(), count + 1
            await self._database.run(partial(add, count, bytes(waiting), True))
        except Exception:
            with suppress(ApiError):
                await self._database.execute(uploads.delete().where(named))
            raise

    async def content(self, upload_id: str, parts: int) -> AsyncIterator[bytes]:
        for number in range(parts):
            query = upload_parts.select().filter_by(upload_id=upload_id, number=number)
            [part] = await self._database.rows(query)
            yield part.data

    async def prune(self) -> None:
        unused = sa.select(uploads.c.upload_id).where(uploads.c.used_at < time.time() - _KEPT_SECONDS)
        await self._database.execute(uploads.delete().where(uploads.c.upload_id.in_(unused.limit(16))))
