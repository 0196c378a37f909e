"""What the gateway remembers of a sandbox's commands, watchers and shells.

Each is running already when its note is written. So a note that the database refuses waits in memory, and its caller
still gets the result.
"""

import json
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB, MIB
from traforetto.hub.database import Database
from traforetto.hub.e2b.store import E2bStore
from traforetto.hub.e2b.tables import notes, sandboxes

_UNSAVED_BYTES = 32 * MIB
_Key = tuple[str, str]  # a sandbox's id, and the note's name


class ProcessNotes:
    def __init__(self, database: Database, store: E2bStore) -> None:
        self._database = database
        self._store = store
        self._unsaved: dict[_Key, str] = {}  # as JSON, which is null for a removal
        self._unsaved_bytes = 0

    async def get(self, sandbox_id: str, names: list[str]) -> dict[str, dict[str, Any]]:
        def read(connection: sa.Connection) -> dict[str, str]:
            query = notes.select().where(notes.c.sandbox_id == sandbox_id, notes.c.name.in_(names))
            return {row.name: row.facts for row in connection.execute(query)}

        unsaved = {name: text for name in names if (text := self._unsaved.get((sandbox_id, name)))}
        texts = await self._database.run(read) | unsaved
        return {name: note for name, text in texts.items() if (note := json.loads(text)) is not None}

    async def set(self, sandbox_id: str, name: str, note: dict[str, Any] | None) -> None:
        """None removes it."""
        key, text = (sandbox_id, name), json.dumps(note)
        await self._store.added(sandbox_id)
        if self._database.writable and key not in self._unsaved:
            with suppress(ApiError):
                return await self._save(key, text)
        self._forget(key)
        self._unsaved[key] = text
        self._unsaved_bytes += KIB + len(text)
        while (
            self._unsaved_bytes > _UNSAVED_BYTES
        ):  # the largest is a command, which is then listed without its words
            self._forget(max(self._unsaved, key=lambda one: len(self._unsaved[one])))
        return None

    async def save_unsaved(self) -> None:
        for key in list(self._unsaved):
            if (text := self._unsaved.get(key)) is not None:
                await self._save(key, text)
                if self._unsaved.get(key) == text:
                    self._forget(key)

    async def _save(self, key: _Key, text: str) -> None:
        await self._store.save_unsaved(key[0])
        await self._database.run(partial(_write, *key, text))

    def _forget(self, key: _Key) -> None:
        if (text := self._unsaved.pop(key, None)) is not None:
            self._unsaved_bytes -= KIB + len(text)


def _write(sandbox_id: str, name: str, text: str, connection: sa.Connection) -> None:
    # The sandbox's row is the lock.
    owner = sa.select(sandboxes.c.sandbox_id).where(sandboxes.c.sandbox_id == sandbox_id)
    if connection.execute(owner.with_for_update()).first():
        connection.execute(notes.delete().where(notes.c.sandbox_id == sandbox_id, notes.c.name == name))
        if text != "null":
            connection.execute(notes.insert(), {"sandbox_id": sandbox_id, "name": name, "facts": text})
