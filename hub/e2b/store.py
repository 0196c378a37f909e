"""Stores what E2B's API shows of a sandbox and the fleet does not know: its lifecycle, metadata and commands."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel

from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import KIB, MIB
from traforetto.hub.database import Database, RowLeases
from traforetto.hub.e2b.errors import not_running
from traforetto.hub.tables import notes, sandboxes

# These are on the path of a warm start, and building a statement costs more than running it.
_INSERT = sandboxes.insert()
_GET = sa.select(sandboxes.c.facts).where(sandboxes.c.sandbox_id == sa.bindparam("id"))
_LEASES = RowLeases(sandboxes.c.sandbox_id, sandboxes.c.due_at)
_CLAIM_SECONDS = 60
_CLAIMED_AT_ONCE = 32
_UNSAVED_BYTES = 32 * MIB
_Key = tuple[str, str]  # a sandbox's id, and the note's name


class TemplateSetup(BaseModel):
    """The settings that a template gives its sandboxes, beside its files."""

    user: str = "user"
    workdir: str | None = None
    start_cmd: str | None = None
    ready_cmd: str | None = None


class E2bSandboxRecord(BaseModel):
    sandbox_id: str
    client_id: str
    due_at: float = 0
    adopted: bool = False  # it was made by Traforetto's own API
    key_ids: list[str] = []  # whose tokens were given out
    template: str = ""
    setup: TemplateSetup = TemplateSetup()
    metadata: dict[str, str] = {}
    network: dict[str, Any] | None = None
    allow_internet_access: bool | None = None
    timeout: int = 300
    end_at: float = 0
    auto_pause: bool = False
    auto_pause_memory: bool = True
    auto_resume: bool = False
    paused_at: float | None = None
    retention: int | None = None
    own_keep_seconds: int | None = None  # how long an adopted one was to be kept past its lease

    @property
    def is_public(self) -> bool:
        return not self.adopted and (self.network or {}).get("allowPublicTraffic") is not False


class E2bStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def get(self, sandbox_id: str) -> E2bSandboxRecord | None:
        text = await self._database.run(lambda connection: connection.scalar(_GET, {"id": sandbox_id}))
        return None if text is None else E2bSandboxRecord.model_validate_json(text)

    async def all(self, **columns: str) -> list[E2bSandboxRecord]:
        """All records, or those whose columns have these values."""
        query = sa.select(sandboxes.c.facts).filter_by(**columns)
        parse = E2bSandboxRecord.model_validate_json  # in the database's thread, as there can be many
        return await self._database.run(lambda connection: list(map(parse, connection.scalars(query))))

    async def add(self, record: E2bSandboxRecord) -> E2bSandboxRecord:
        """Store a record and return it. If the sandbox has one already, return that one."""
        try:
            await self._database.run(lambda connection: connection.execute(_INSERT, _row(record)))
        except sa.exc.IntegrityError:
            return await self.get(record.sandbox_id) or record
        return record

    async def change(
        self, sandbox_id: str, edit: Callable[[E2bSandboxRecord], dict[str, Any]]
    ) -> E2bSandboxRecord:
        def work(connection: sa.Connection) -> E2bSandboxRecord:
            if (text := connection.scalar(_GET.with_for_update(), {"id": sandbox_id})) is None:
                raise not_running(in_guest=False)
            record = E2bSandboxRecord.model_validate_json(text)
            record = record.model_copy(update=edit(record))
            connection.execute(sandboxes.update().where(sandboxes.c.sandbox_id == sandbox_id), _row(record))
            return record

        await self._database.require_writable()  # or a row that could not be added would mean "not found"
        return await self._database.run(work)

    async def remove(self, sandbox_id: str) -> None:
        def work(connection: sa.Connection) -> None:
            for table in (sandboxes, notes):
                connection.execute(table.delete().where(table.c.sandbox_id == sandbox_id))

        await self._database.run(work)

    async def claim_due(self) -> list[E2bSandboxRecord]:
        """Lease the sandboxes that a hub has to look at now."""
        query = sa.select(sandboxes.c.sandbox_id, sandboxes.c.facts).limit(_CLAIMED_AT_ONCE)
        rows = await self._database.run(lambda connection: _LEASES.claim(connection, query, _CLAIM_SECONDS))
        return [E2bSandboxRecord.model_validate_json(row.facts) for row in rows]


def _row(record: E2bSandboxRecord) -> dict[str, Any]:
    columns = record.model_dump(include={"sandbox_id", "client_id", "due_at"})
    return columns | {"facts": record.model_dump_json()}


class ProcessNotes:
    """Notes on a sandbox's commands, watchers and shells.

    Each is running already when its note is written. So a note that the database refuses waits in memory, and its
    caller still gets the result.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._unsaved: dict[_Key, str] = {}  # as JSON, which is null for a removal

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
                return await self._database.run(partial(_write_note, *key, text))
        self._unsaved[key] = text
        # The largest is a command's, which is then listed without its arguments.
        while KIB * len(self._unsaved) + sum(map(len, self._unsaved.values())) > _UNSAVED_BYTES:
            del self._unsaved[max(self._unsaved, key=lambda one: len(self._unsaved[one]))]
        return None

    async def save_unsaved(self) -> None:
        for key in list(self._unsaved):
            if (text := self._unsaved.get(key)) is not None:
                await self._database.run(partial(_write_note, *key, text))
                if self._unsaved.get(key) == text:
                    del self._unsaved[key]


def _write_note(sandbox_id: str, name: str, text: str, connection: sa.Connection) -> None:
    # The sandbox's row is the lock.
    owner = sa.select(sandboxes.c.sandbox_id).where(sandboxes.c.sandbox_id == sandbox_id)
    if connection.execute(owner.with_for_update()).first():
        connection.execute(notes.delete().where(notes.c.sandbox_id == sandbox_id, notes.c.name == name))
        if text != "null":
            connection.execute(notes.insert(), {"sandbox_id": sandbox_id, "name": name, "facts": text})
