"""Stores E2B's templates, which are saved images, with their builds, tags, build logs and uploads."""

import json
import os
import re
import time
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import sqlalchemy as sa
from pydantic import BaseModel, Field

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.hub.context import Hub
from traforetto.hub.database import Database
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.store import TemplateSetup
from traforetto.hub.tables import build_logs, builds, count_rows, tags, upload_parts, uploads

DEFAULT_TAG = "default"
SILENT_SECONDS = 60  # after which a build's hub is taken to have died
_BUILT_IN = ("base", "code-interpreter-v1")
_WORD = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,127}"
_MAX_BUILDS = 5000
_LOG_PAGE = 100
_PART_BYTES = limits.MIB
_MAX_PARTS = 2048  # of one client
_KEPT_SECONDS = 24 * 3600


class TemplateName(NamedTuple):
    name: str
    tag: str | None

    @classmethod
    def parse(cls, text: str, status: int = 404) -> "TemplateName":
        """Parse `[TEAM/]NAME[:TAG]`. The team means nothing here."""
        found = re.fullmatch(rf"(?:{_WORD}/)?({_WORD})(?::({_WORD}))?", text.removeprefix("saved:"))
        if found is None:
            message = f"template {text[:200]!r} not found: a name has letters, digits, '.', '_' or '-'"
            raise E2bError(status, message)
        return cls(found[1], found[2])


class Build(BaseModel):
    build_id: str = Field(default_factory=lambda: str(uuid.uuid4()))
    name: str
    status: Literal["waiting", "building", "ready", "error"] = "waiting"
    created_at: float = Field(default_factory=time.time)
    updated_at: float = Field(default_factory=time.time)
    wanted_tags: list[str] = []
    image: str | None = None
    cpu: int | None = None
    memory_mib: int | None = None
    setup: TemplateSetup = TemplateSetup()
    env: dict[str, str] = {}
    sandbox_id: str | None = None  # of a snapshot
    reason: dict[str, str] | None = None


class Tag(NamedTuple):
    name: str
    tag: str
    build_id: str
    created_at: float


def checked_tags(given: list[str]) -> list[str]:
    for tag in given:
        if not re.fullmatch(_WORD, tag):
            raise E2bError(400, f"the tag {tag[:200]!r} must have only letters, digits, '.', '_' or '-'")
    return list(dict.fromkeys(given))


class Archives:
    """The archives that E2B's SDKs upload for a template's COPY steps. The hub never opens one."""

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


class TemplateCatalog:
    def __init__(self, hub: Hub) -> None:
        self._database = hub.database
        self.archives = Archives(hub.database)
        self.fixed: dict[str, str | None] = dict.fromkeys(_BUILT_IN) | hub.settings.e2b_templates

    async def resolve(self, client_id: str, text: str) -> Build:
        """Find the build that a name means. A name with no build is taken for a saved image, which may not exist."""
        name, tag = TemplateName.parse(text)
        if name in self.fixed and tag in (None, DEFAULT_TAG):
            return Build(name=name, image=self.fixed[name])
        ready = {one.build_id: one for one in await self.builds(client_id, name) if one.status == "ready"}
        tagged = {each.tag: each.build_id for each in await self.tags(client_id, name)}
        if build := ready.get(tagged.get(tag or DEFAULT_TAG, tag or "")):
            return build
        if ready or tag not in (None, DEFAULT_TAG):
            raise E2bError(404, f"template {name!r} with the tag {tag or DEFAULT_TAG!r} not found")
        return Build(name=name, image=f"saved:{name}")

    def new_build(self, text: str, more_tags: list[str], **fields: Any) -> Build:
        name, tag = TemplateName.parse(text, 400)
        if name in self.fixed:
            raise E2bError(400, f"the template {name!r} is the operator's; choose another name")
        wanted_tags = checked_tags([tag, *more_tags] if tag else more_tags) or [DEFAULT_TAG]
        return Build(name=name, wanted_tags=wanted_tags, **fields)

    async def add(self, client_id: str, build: Build) -> None:
        def work(connection: sa.Connection) -> None:
            if count_rows(connection, _of(builds, client_id)) >= _MAX_BUILDS:
                raise E2bError(400, f"this client has {_MAX_BUILDS:,} builds and snapshots; delete some")
            row = {"build_id": build.build_id, "client_id": client_id, "name": build.name}
            connection.execute(builds.insert(), row | {"facts": build.model_dump_json()})

        await self._database.run(work)

    async def change(self, client_id: str, build_id: str, edit: Callable[[Build], dict[str, Any]]) -> Build:
        """Edit a build. One that becomes ready gets its tags in the same transaction."""

        def work(connection: sa.Connection) -> Build:
            named = _of(builds, client_id) & (builds.c.build_id == build_id)
            if (text := connection.scalar(sa.select(builds.c.facts).where(named).with_for_update())) is None:
                raise E2bError(404, "build not found")
            before = Build.model_validate_json(text)
            build = before.model_copy(update=edit(before) | {"updated_at": time.time()})
            connection.execute(builds.update().where(named).values(facts=build.model_dump_json()))
            if build.status == "ready" != before.status:
                _assign(connection, client_id, build, build.wanted_tags)
            return build

        return await self._database.run(work)

    async def builds(self, client_id: str, name: str | None = None) -> list[Build]:
        """A client's builds, or those of one template, the oldest first."""
        query = sa.select(builds.c.facts).where(_of(builds, client_id, name))
        found = await self._database.run(
            lambda db: [Build.model_validate_json(text) for text in db.scalars(query)]
        )
        for build in found:
            if build.status == "building" and build.updated_at + SILENT_SECONDS < time.time():
                build.status = "error"
                build.reason = {"message": "the hub stopped during this build; build again"}
        return sorted(found, key=lambda build: build.created_at)

    async def tags(self, client_id: str, name: str | None = None) -> list[Tag]:
        query = sa.select(*(tags.c[field] for field in Tag._fields)).where(_of(tags, client_id, name))
        return [Tag(**row._asdict()) for row in await self._database.rows(query.order_by(tags.c.tag))]

    async def assign(self, client_id: str, build: Build, names: list[str]) -> None:
        await self._database.run(lambda connection: _assign(connection, client_id, build, names))

    async def untag(self, client_id: str, name: str, names: list[str]) -> None:
        await self._database.execute(tags.delete().where(_of(tags, client_id, name), tags.c.tag.in_(names)))

    async def remove(self, client_id: str, name: str) -> bool:
        return bool(await self._database.execute(builds.delete().where(_of(builds, client_id, name))))

    async def log(self, build_id: str, first: int, entries: list[dict[str, str]]) -> None:
        rows = [
            {"build_id": build_id, "number": n, "facts": json.dumps(one)}
            for n, one in enumerate(entries, first)
        ]
        await self._database.run(lambda connection: connection.execute(build_logs.insert(), rows))

    async def logs(self, build_id: str, first: int) -> list[dict[str, str]]:
        wanted = (build_logs.c.build_id == build_id) & (build_logs.c.number >= min(first, 2**31 - 1))
        query = sa.select(build_logs.c.facts).where(wanted).order_by(build_logs.c.number).limit(_LOG_PAGE)
        return [json.loads(row.facts) for row in await self._database.rows(query)]


def _of(table: sa.Table, client_id: str, name: str | None = None) -> sa.ColumnElement[bool]:
    return (table.c.client_id == client_id) & (sa.true() if name is None else table.c.name == name)


def _assign(connection: sa.Connection, client_id: str, build: Build, names: list[str]) -> None:
    its_builds = sa.select(builds.c.build_id).where(_of(builds, client_id, build.name))
    connection.execute(its_builds.with_for_update())  # as a lock on the template
    connection.execute(tags.delete().where(_of(tags, client_id, build.name), tags.c.tag.in_(names)))
    row = {"client_id": client_id, "name": build.name, "build_id": build.build_id, "created_at": time.time()}
    for tag in names:
        connection.execute(tags.insert(), row | {"tag": tag})
