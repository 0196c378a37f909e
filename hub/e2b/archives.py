"""The archives that builds copy from. The hub never opens one."""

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
from traforetto.hub.e2b.tables import upload_parts, uploads

_PART_BYTES = limits.MIB
_MAX_PARTS = 2048  # of one client
_KEPT_SECONDS = 24 * 3600


class Archives:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def find(self, client_id: str, files_hash: str) -> tuple[str, int] | None:
        """Its id and its count of parts. It is then kept for another day."""

        def work(connection: sa.Connection) -> tuple[str, int] | None:
            named = (uploads.c.client_id == client_id) & (uploads.c.hash == files_hash)
            connection.execute(uploads.update().where(named).values(used_at=time.time()))
            row = connection.execute(
                uploads.select().where(named).order_by(uploads.c.upload_id.desc())
            ).first()
            return None if row is None else (row.upload_id, row.parts)

        return await self._database.run(work)

    async def store(self, client_id: str, files_hash: str, content: AsyncIterator[bytes]) -> None:
        upload_id = f"{time.time_ns():020d}{os.urandom(8).hex()}"
        named, waiting, count = uploads.c.upload_id == upload_id, bytearray(), 0

        def add(number: int, data: bytes, whole: bool, connection: sa.Connection) -> None:
            held = sa.select(sa.func.sum(uploads.c.parts)).where(uploads.c.client_id == client_id)
            if (connection.scalar(held) or 0) >= _MAX_PARTS:
                raise E2bError(
                    413, f"this client's builds have uploaded {_MAX_PARTS:,} MiB or files in a day"
                )
            if number == 0:
                row = {"upload_id": upload_id, "client_id": client_id, "parts": 0, "used_at": time.time()}
                connection.execute(uploads.insert(), row)
            connection.execute(
                upload_parts.insert(), {"upload_id": upload_id, "number": number, "data": data}
            )
            connection.execute(
                uploads.update().where(named).values(parts=number + 1, hash=files_hash if whole else None)
            )

        try:
            async for chunk in content:
                waiting += chunk
                if len(waiting) >= _PART_BYTES:
                    await self._database.run(partial(add, count, bytes(waiting), False))
                    waiting, count = bytearray(), count + 1
            await self._database.run(partial(add, count, bytes(waiting), True))
        except Exception:
            with suppress(ApiError):
                await self._database.run(lambda connection: connection.execute(uploads.delete().where(named)))
            raise

    async def content(self, upload_id: str, parts: int) -> AsyncIterator[bytes]:
        def read(number: int, connection: sa.Connection) -> bytes:
            named = (upload_parts.c.upload_id == upload_id) & (upload_parts.c.number == number)
            return bytes(connection.execute(sa.select(upload_parts.c.data).where(named)).scalar_one())

        for number in range(parts):
            yield await self._database.run(partial(read, number))

    async def prune(self) -> None:
        oldest = (
            sa.select(uploads.c.upload_id).where(uploads.c.used_at < time.time() - _KEPT_SECONDS).limit(16)
        )
        query = uploads.delete().where(uploads.c.upload_id.in_(oldest))
        await self._database.run(lambda connection: connection.execute(query))
