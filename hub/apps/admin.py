"""The routes that make and change apps, with their hosts, routes and secrets."""

import time
from typing import Any

import sqlalchemy as sa
import structlog
from pydantic import TypeAdapter, ValidationError

from traforetto.common.api.errors import ApiError, invalid_request
from traforetto.common.api.ids import new_id
from traforetto.common.http.gate import Call
from traforetto.hub import tables
from traforetto.hub.accounts.identify import user_of
from traforetto.hub.accounts.permissions import HubScope, granted
from traforetto.hub.apps import hosts, limits, models
from traforetto.hub.apps.addresses import remember_hub_host
from traforetto.hub.apps.directory import app_not_found, function_not_found, routes_of, secret_context
from traforetto.hub.apps.paths import PathPattern
from traforetto.hub.context import Hub, HubHandlers
from traforetto.hub.errors import HubError
from traforetto.hub.tables import members

log = structlog.get_logger()
_WORD: TypeAdapter[str] = TypeAdapter(models.Word)


class AppAdmin(HubHandlers):
    async def create_app(self, call: Call, wanted: models.AppRequest) -> models.App:
        row = {"app_id": new_id("app"), "slug": wanted.slug, "created_at": time.time()}

        def insert(connection: sa.Connection) -> None:
            if connection.scalar(tables.apps.select().where(tables.apps.c.slug == wanted.slug)):
                raise HubError("app_exists", f"slug: there is an app called {wanted.slug!r} already")
            self._hub.addresses.check_slug(connection, wanted.slug, user_of(call).request)
            remember_hub_host(connection, user_of(call).request)
            connection.execute(tables.apps.insert().values(**row, revision=0, kv_keys=0, kv_bytes=0))

        await self._hub.directory.change(None, insert)
        log.info("app_created", app=wanted.slug, by=user_of(call).who.name)
        return self._shown(call, row)

    async def list_apps(self, call: Call) -> models.AppList:
        rows = await self._hub.database.rows(_apps_for(call))
        apps = (self._shown(call, row._asdict()) for row in rows)
        return models.AppList(apps=[app for app in apps if HubScope.APP_READ in app.scopes])

    async def get_app(self, call: Call) -> models.App:
        query = _apps_for(call).where(tables.apps.c.app_id == user_of(call).app_id)
        if (row := await self._hub.database.first(query)) is None:
            raise app_not_found()
        return self._shown(call, row._asdict())

    async def delete_app(self, call: Call) -> None:
        app_id = user_of(call).app_id

        def delete(connection: sa.Connection) -> None:
            its_runs = tables.runs.c.function_id.in_(function_ids(app_id))
            connection.execute(tables.runs.delete().where(its_runs))
            for table in (tables.api_keys, tables.apps):
                connection.execute(table.delete().filter_by(app_id=app_id))

        await self._hub.directory.change(app_id, delete)
        self._hub.keys.forget()
        log.info("app_deleted", app=call.path["app"], by=user_of(call).who.name)

    async def claim_host(self, call: Call, wanted: models.HostRequest) -> models.Host:
        user, made = user_of(call), models.Host(host_id=new_id("host"), host=wanted.host)

        def insert(connection: sa.Connection) -> None:
            self._hub.addresses.check_claim(connection, call.path["app"], made.host, user.request)
            check_quota(connection, tables.hosts.c.app_id == user.app_id, limits.HOSTS, "hosts")
            row = made.model_dump() | {"app_id": user.app_id, "shape": hosts.shape_of(made.host)}
            connection.execute(tables.hosts.insert(), row)

        await self._hub.directory.change(user.app_id, insert)
        return made

    async def list_hosts(self, call: Call) -> models.HostList:
        return models.HostList.model_validate({"hosts": await self._rows(call, tables.hosts, "host_id")})

    async def release_host(self, call: Call) -> None:
        mine = tables.hosts.c.app_id == user_of(call).app_id
        await delete_one(self._hub, call, tables.hosts.c.host_id, mine, "host with this id")

    async def add_route(self, call: Call, wanted: models.RouteRequest) -> models.Route:
        app_id, route_id, pattern = user_of(call).app_id, new_id("route"), PathPattern.of(wanted.path)

        def insert(connection: sa.Connection) -> None:
            function_id = function_id_of(connection, app_id, wanted.function)
            mine = tables.routes.c.function_id.in_(function_ids(app_id))
            check_quota(connection, mine, limits.ROUTES, "routes")
            for other in map(_route, connection.execute(routes_of(app_id)).all()):
                methods = {other.method, wanted.method}
                if (len(methods) == 1 or "ANY" in methods) and pattern.conflicts(PathPattern.of(other.path)):
                    message = f"this conflicts with {other.method} {other.path}, which runs {other.function}"
                    raise HubError("route_conflict", message, route=other.model_dump())
            row = {"route_id": route_id, "function_id": function_id, "method": wanted.method}
            connection.execute(tables.routes.insert().values(**row, path=wanted.path.encode()))

        await self._hub.directory.change(app_id, insert)
        return models.Route(route_id=route_id, **wanted.model_dump())

    async def list_routes(self, call: Call) -> models.RouteList:
        rows = await self._hub.database.rows(routes_of(user_of(call).app_id))
        return models.RouteList(routes=list(map(_route, rows)))

    async def delete_route(self, call: Call) -> None:
        mine = tables.routes.c.function_id.in_(function_ids(user_of(call).app_id))
        await delete_one(self._hub, call, tables.routes.c.route_id, mine, "route with this id")

    async def set_secret(self, call: Call, wanted: models.SecretRequest) -> models.Secret:
        app_id, name, table = user_of(call).app_id, checked_name(call.path["name"]), tables.app_secrets
        row = {"app_id": app_id, "name": name, "updated_at": time.time()}
        sealed = self._hub.vault.seal(wanted.value, secret_context(app_id, name))

        def replace(connection: sa.Connection) -> None:
            connection.execute(table.delete().where(table.c.app_id == app_id, table.c.name == name))
            check_quota(connection, table.c.app_id == app_id, limits.SECRETS, "secrets")
            connection.execute(table.insert().values(**row, sealed=sealed))

        await self._hub.directory.change(app_id, replace)
        return models.Secret.model_validate(row)

    async def list_secrets(self, call: Call) -> models.SecretList:
        rows = await self._rows(call, tables.app_secrets, "name")
        for row in rows:
            context = secret_context(row["app_id"], row["name"])
            row["readable"] = self._hub.vault.can_open(row["sealed"], context)
        return models.SecretList.model_validate({"secrets": rows})

    async def delete_secret(self, call: Call) -> None:
        mine = tables.app_secrets.c.app_id == user_of(call).app_id
        await delete_one(self._hub, call, tables.app_secrets.c.name, mine, "secret of this name")

    async def _rows(self, call: Call, table: sa.Table, order: str) -> list[dict[str, Any]]:
        query = table.select().where(table.c.app_id == user_of(call).app_id).order_by(order)
        return [row._asdict() for row in await self._hub.database.rows(query)]

    def _shown(self, call: Call, row: dict[str, Any]) -> models.App:
        user = user_of(call)
        in_app = granted(user.who, row["app_id"], row.get("role"))
        scopes = [scope for scope in in_app if scope.startswith("app:")]
        url = self._hub.addresses.url_of(row["slug"], user.request)
        return models.App.model_validate(row | {"url": url, "scopes": sorted(scopes)})


def _apps_for(call: Call) -> sa.Select[Any]:
    account_id = user_of(call).who.account_id
    joined = (members.c.app_id == tables.apps.c.app_id) & (members.c.account_id == account_id)
    return sa.select(tables.apps, members.c.role).outerjoin(members, joined).order_by(tables.apps.c.slug)


def _route(row: sa.Row[Any]) -> models.Route:
    return models.Route(route_id=row.route_id, method=row.method, path=row.path.decode(), function=row.name)


def function_ids(app_id: str) -> sa.Select[Any]:
    return sa.select(tables.functions.c.function_id).where(tables.functions.c.app_id == app_id)


def function_id_of(connection: sa.Connection, app_id: str, name: str) -> str:
    if (found := connection.scalar(function_ids(app_id).where(tables.functions.c.name == name))) is None:
        raise function_not_found(name)
    return str(found)


def checked_name(name: str) -> str:
    try:
        return _WORD.validate_python(name)
    except ValidationError:
        message = "name: must be up to 64 letters, digits and _ . -, and begin with no . or -"
        raise invalid_request(message) from None


def check_quota(connection: sa.Connection, held: sa.ColumnElement[bool], limit: int, what: str) -> None:
    if tables.count_rows(connection, held) >= limit:
        raise ApiError("quota_exceeded", f"an app can have {limit:,} {what}; delete some")


async def delete_one(
    hub: Hub, call: Call, key: sa.Column[Any], mine: sa.ColumnElement[bool], what: str
) -> None:
    """Delete the app's row that the path names, in the parameter that is called as the column `key` is."""
    delete = key.table.delete().where(key == call.path[key.name], mine)
    app_id = user_of(call).app_id
    if not await hub.directory.change(app_id, lambda connection: connection.execute(delete).rowcount):
        raise HubError("not_found", f"this app has no {what}")
