"""Notes on a sandbox's commands, watchers and shells: what E2B's API shows of them and the fleet does not know.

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
from traforetto.hub.tables import notes, sandboxes

_UNSAVED_BYTES = 32 * MIB
_Key = tuple[str, str]  # a sandbox's id, and the note's name


class ProcessNotes:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._unsaved: dict[_Key, str] = {}  # as JSON, which is null for a removal
        self._unsaved_bytes = 0

    async def get(self, sandbox_id: str, names: list[str]) -> dict[str, dict[str, Any]]:
        query = notes.select().where(notes.c.sandbox_id == sandbox_id, notes.c.name.in_(names))
        unsaved = {name: text for name in names if (text := self._unsaved.get((sandbox_id, name)))}
        texts = {row.name: row.facts for row in await self._database.rows(query)} | unsaved
        return {name: note for name, text in texts.items() if (note := json.loads(text)) is not None}

    async def set(self, sandbox_id: str, name: str, note: dict[str, Any] | None) -> None:
        """Store a note, or remove it if `note` is None."""
        key, text = (sandbox_id, name), json.dumps(note)
        if self._database.writable and key not in self._unsaved:
            with suppress(ApiError):
                return await self._database.run(partial(_write, *key, text))
        self._forget(key)
        self._unsaved[key] = text
        self._unsaved_bytes += KIB + len(text)
        # The largest is a command's, which is then listed without its arguments.
        while self._unsaved_bytes > _UNSAVED_BYTES:
            self._forget(max(self._unsaved, key=lambda one: len(self._unsaved[one])))
        return None

    async def save_unsaved(self) -> None:
        for key in list(self._unsaved):
            if (text := self._unsaved.get(key)) is not None:
                await self._database.run(partial(_write, *key, text))
                if self._unsaved.get(key) == text:
                    self._forget(key)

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
