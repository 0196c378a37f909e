"""A copy in memory of the apps' hosts, routes, functions and secrets, from which calls are served.

Every change of an app or an account raises one counter in the database. The copy is checked against that counter
at most once a second, so another hub's change shows here within that time.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import sqlalchemy as sa
from cachetools import LRUCache

from traforetto.common.api.errors import ApiError
from traforetto.hub import tables
from traforetto.hub.apps import hosts
from traforetto.hub.apps.models import FunctionSummary
from traforetto.hub.apps.paths import PathPattern
from traforetto.hub.database import Database
from traforetto.hub.errors import HubError
from traforetto.hub.vault import Vault

T = TypeVar("T")
_FRESH_SECONDS = 1
_CACHED_APPS = 1024


class DeployedFunction(NamedTuple):
    function_id: str
    current: FunctionSummary


class CompiledRoute(NamedTuple):
    method: str
    path: str
    pattern: PathPattern
    function: str


@dataclass(frozen=True)
class AppView:
    app_id: str
    slug: str
    revision: int
    functions: dict[str, DeployedFunction]
    routes: list[CompiledRoute]  # the most specific first
    secrets: dict[str, str] = field(repr=False)
    unreadable_secrets: list[str]  # the names of those whose key this hub lacks

    def function(self, name: str) -> DeployedFunction:
        if name not in self.functions:
            raise function_not_found(name)
        return self.functions[name]


@dataclass(frozen=True)
class _Index:
    revision: int = -1
    revisions: dict[str, int] = field(default_factory=dict)
    slugs: dict[str, str] = field(default_factory=dict)
    claims: dict[str, tuple[str, str]] = field(default_factory=dict)  # by shape: the app, and the claim
    hub_hosts: frozenset[str] = frozenset()


class AppDirectory:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database = database
        self._vault = vault
        self._index = _Index()
        self._read_at = self._changed_at = -1e9
        self._reading = asyncio.Lock()
        self._views: LRUCache[str, AppView] = LRUCache(_CACHED_APPS)

    async def change(self, app_id: str | None, work: Callable[[sa.Connection], T]) -> T:
        """Run `work` as one transaction, beside which no hub changes an app or an account."""

        def locked(connection: sa.Connection) -> T:
            tables.lock_changes(connection)
            bump = tables.apps.update().where(tables.apps.c.app_id == app_id)
            if app_id and not connection.execute(bump.values(revision=tables.apps.c.revision + 1)).rowcount:
                raise app_not_found()
            return work(connection)

        try:
            return await self._database.run(locked)
        finally:
            self._changed_at = time.monotonic()

    async def refresh(self, *, now: bool = False) -> None:
        """Read the index again if it may be stale. While the database is away, what was last known is served."""
        since = max(self._changed_at, time.monotonic() - (0 if now else _FRESH_SECONDS))
        if self._read_at >= since:
            return
        async with self._reading:
            if self._read_at < since and (self._database.reachable or self._index.revision < 0):
                began = time.monotonic()
                self._index = await self._database.run(self._read_index)
                self._read_at = began

    def is_hub_host(self, name: str) -> bool:
        return name in self._index.hub_hosts

    def app_called(self, slug: str) -> str | None:
        return self._index.slugs.get(slug)

    def claimant_of(self, name: str) -> tuple[str, dict[str, str]] | None:
        for shape in hosts.shapes_over(name):
            claim = self._index.claims.get(shape)
            if claim and (found := hosts.captured(claim[1], name)) is not None:
                return claim[0], found
        return None

    async def view(self, app_id: str) -> AppView:
        """An app as of the last `refresh`, or newer."""
        if (wanted := self._index.revisions.get(app_id)) is None:
            raise app_not_found()
        if (view := self._views.get(app_id)) is None or view.revision < wanted:
            async with self._reading:
                if (view := self._views.get(app_id)) is None or view.revision < wanted:
                    view = await self._database.run(lambda connection: self._read_app(connection, app_id))
                    self._views[app_id] = view
        return view

    def _read_index(self, connection: sa.Connection) -> _Index:
        number = connection.execute(tables.revision.select()).scalar_one()
        if number == self._index.revision:
            return self._index
        apps = connection.execute(tables.apps.select()).all()
        return _Index(
            number,
            {app.app_id: app.revision for app in apps},
            {app.slug: app.app_id for app in apps},
            {row.shape: (row.app_id, row.host) for row in connection.execute(tables.hosts.select())},
            frozenset(connection.scalars(tables.hub_hosts.select())),
        )

    def _read_app(self, connection: sa.Connection, app_id: str) -> AppView:
        app = connection.execute(tables.apps.select().filter_by(app_id=app_id)).first()
        if app is None:
            raise app_not_found()
        routes = [
            CompiledRoute(row.method, path := bytes(row.path).decode(), PathPattern.of(path), row.name)
            for row in connection.execute(routes_of(app_id))
        ]
        routes.sort(key=lambda route: (route.pattern.rank, route.method != "HEAD"))
        secrets, unreadable = {}, []
        for row in connection.execute(tables.app_secrets.select().filter_by(app_id=app_id)):
            try:
                secrets[row.name] = self._vault.open(row.sealed, secret_context(app_id, row.name))
            except ApiError:
                unreadable.append(row.name)
        functions = deployed_in(connection, app_id)
        return AppView(app_id, app.slug, app.revision, functions, routes, secrets, sorted(unreadable))


def secret_context(app_id: str, name: str) -> str:
    """What the vault binds an app's secret to."""
    return f"{app_id}/{name}"


def deployed_in(connection: sa.Connection, app_id: str) -> dict[str, DeployedFunction]:
    functions, versions = tables.functions, tables.versions
    query = sa.select(functions.c.function_id, functions.c.name, versions.c.facts).join(versions)
    query = query.where(functions.c.app_id == app_id, versions.c.version == functions.c.version)
    return {
        row.name: DeployedFunction(row.function_id, FunctionSummary.model_validate_json(row.facts))
        for row in connection.execute(query)
    }


def routes_of(app_id: str) -> sa.Select[tuple[object, ...]]:
    query = sa.select(tables.routes, tables.functions.c.name).join(tables.functions)
    return query.where(tables.functions.c.app_id == app_id).order_by(tables.routes.c.route_id)


def app_not_found() -> ApiError:
    return HubError("app_not_found", "you have no app of this name; GET /api/apps lists yours")


def function_not_found(name: str) -> ApiError:
    return HubError("function_not_found", f"this app has no function called {name[:80]!r}")
