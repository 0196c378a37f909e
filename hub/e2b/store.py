"""What E2B knows of a sandbox and the fleet does not."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import sqlalchemy as sa
from pydantic import BaseModel

from traforetto.common.api.errors import ApiError
from traforetto.common.tasks import Tasks
from traforetto.hub.database import Database
from traforetto.hub.e2b.errors import not_running
from traforetto.hub.e2b.tables import notes, sandboxes

_INSERT = sandboxes.insert()  # which SQLAlchemy then compiles and hashes once
_FIRST_DUE = sa.select(sa.func.min(sandboxes.c.due_at))
_JUST_SECONDS = 0.1
_CLAIM_SECONDS = 60
_CLAIMED_AT_ONCE = 32


class TemplateSetup(BaseModel):
    """What a template gives its sandboxes, beside files."""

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


class _Adding(NamedTuple):
    facts: E2bSandboxRecord
    task: asyncio.Task[E2bSandboxRecord]


class E2bStore:
    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._tasks = tasks
        self._adding: dict[str, _Adding] = {}
        self._database = database
        self._just_added: dict[str, E2bSandboxRecord] = {}
        self._unsaved: dict[
            str, E2bSandboxRecord
        ] = {}  # that the database has refused, and the fleet can give again
        self.may_have_any = True

    async def recent(self, sandbox_id: str) -> E2bSandboxRecord | None:
        """A first command follows its create so closely that no other hub can have changed much."""
        if (adding := self._adding.get(sandbox_id)) is not None:
            return adding.facts
        return self._just_added.get(sandbox_id) or await self.get(sandbox_id)

    async def get(self, sandbox_id: str) -> E2bSandboxRecord | None:
        await self.added(sandbox_id)
        found = await self._select(sandboxes.c.sandbox_id == sandbox_id)
        return found[0] if found else self._unsaved.get(sandbox_id)

    async def of_client(self, client_id: str) -> list[E2bSandboxRecord]:
        return await self._select(sandboxes.c.client_id == client_id)

    async def all(self) -> list[E2bSandboxRecord]:
        await self.added(*self._adding)
        return [*self._unsaved.values(), *await self._select(sa.true())]

    def add_soon(self, facts: E2bSandboxRecord) -> None:
        """For those that a mark holds too. `recent` gives them meanwhile, and the other calls wait."""
        if (sandbox_id := facts.sandbox_id) not in self._adding:
            adding = self._adding[sandbox_id] = _Adding(
                facts, self._tasks.spawn(self.add_when_possible(facts))
            )
            adding.task.add_done_callback(lambda _: self._adding.pop(sandbox_id))

    async def add_when_possible(self, facts: E2bSandboxRecord) -> E2bSandboxRecord:
        """For facts that can be read from the fleet again. They wait in memory while the database cannot write."""
        if self._database.writable:
            with suppress(ApiError):
                return await self.add(facts)
        return self._unsaved.setdefault(facts.sandbox_id, facts)

    async def save_unsaved(self, *sandbox_ids: str) -> None:
        """Those that are named, or else all."""
        for sandbox_id in sandbox_ids or list(self._unsaved):
            if (facts := self._unsaved.get(sandbox_id)) is not None:
                await self.add(facts)
                self._unsaved.pop(sandbox_id, None)

    async def add(self, facts: E2bSandboxRecord) -> E2bSandboxRecord:
        """Gives those that are there already, if any are."""
        row = _row(facts)
        try:
            await self._database.run(lambda connection: connection.execute(_INSERT, row))
        except sa.exc.IntegrityError:
            return next(iter(await self._select(sandboxes.c.sandbox_id == facts.sandbox_id)), facts)
        self._just_added[facts.sandbox_id], self.may_have_any = facts, True
        asyncio.get_running_loop().call_later(_JUST_SECONDS, self._just_added.pop, facts.sandbox_id, None)
        return facts

    async def change(
        self, sandbox_id: str, edit: Callable[[E2bSandboxRecord], dict[str, Any]]
    ) -> E2bSandboxRecord:
        def work(connection: sa.Connection) -> E2bSandboxRecord:
            named = sandboxes.c.sandbox_id == sandbox_id
            text = connection.execute(sa.select(sandboxes.c.facts).where(named).with_for_update()).scalar()
            if text is None:
                raise not_running(in_guest=False)
            facts = E2bSandboxRecord.model_validate_json(text)
            facts = facts.model_copy(update=edit(facts))
            connection.execute(sandboxes.update().where(named), _row(facts))
            return facts

        await self.save_unsaved(sandbox_id)
        self._just_added.pop(sandbox_id, None)
        return await self._database.run(work)

    async def remove(self, sandbox_id: str) -> None:
        def work(connection: sa.Connection) -> None:
            for table in (sandboxes, notes):
                connection.execute(table.delete().where(table.c.sandbox_id == sandbox_id))

        self._just_added.pop(sandbox_id, None)
        self._unsaved.pop(sandbox_id, None)
        await self._database.run(work)

    async def claim_due(self) -> list[E2bSandboxRecord]:
        """No other hub gets these for a while. If this one dies meanwhile, another does."""
        now = time.time()

        def work(connection: sa.Connection) -> list[E2bSandboxRecord]:
            self.may_have_any = False
            if (first := connection.scalar(_FIRST_DUE)) is not None:
                self.may_have_any = True
            if first is None or first > now:
                return []
            due = sandboxes.select().where(sandboxes.c.due_at <= now).order_by(sandboxes.c.due_at)
            rows = connection.execute(due.limit(_CLAIMED_AT_ONCE).with_for_update(skip_locked=True)).all()
            if rows:
                claimed = sandboxes.c.sandbox_id.in_([row.sandbox_id for row in rows])
                connection.execute(sandboxes.update().where(claimed).values(due_at=now + _CLAIM_SECONDS))
            return [E2bSandboxRecord.model_validate_json(row.facts) for row in rows]

        return await self._database.run(work)

    async def added(self, *sandbox_ids: str) -> None:
        """Wait for `add_soon` to have tried these."""
        if adding := [self._adding[one].task for one in sandbox_ids if one in self._adding]:
            await asyncio.wait(adding)

    async def _select(self, condition: sa.ColumnElement[bool]) -> list[E2bSandboxRecord]:
        query = sa.select(sandboxes.c.facts).where(condition)
        return await self._database.run(
            lambda connection: [
                E2bSandboxRecord.model_validate_json(text) for text in connection.scalars(query)
            ]
        )


def _row(facts: E2bSandboxRecord) -> dict[str, Any]:
    return facts.model_dump(include={"sandbox_id", "client_id", "due_at"}) | {
        "facts": facts.model_dump_json()
    }
