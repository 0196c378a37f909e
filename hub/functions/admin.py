"""The routes that save functions, show their versions and runs, and invoke one by its name."""

from datetime import UTC, datetime
from functools import partial

import sqlalchemy as sa
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.ids import new_id
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import appended, parse_body, read_bytes, refuse_query
from traforetto.common.http.responses import json_response
from traforetto.hub import tables
from traforetto.hub.accounts.identify import user_of
from traforetto.hub.apps import limits, models
from traforetto.hub.apps.admin import check_quota, checked_name, function_id_of, function_ids
from traforetto.hub.apps.directory import deployed_in
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.functions.http import hold_response, inert_response, request_fields
from traforetto.hub.functions.invoker import Invocation, Invoker

_SAVE_BYTES = 7 * limits.SOURCE_BYTES  # JSON can spell one byte as six


class FunctionAdmin:
    def __init__(self, hub: Hub, invoker: Invoker) -> None:
        self._hub = hub
        self._invoker = invoker

    async def list_functions(self, call: Call) -> models.FunctionList:
        found = await self._hub.database.run(partial(deployed_in, app_id=user_of(call).app_id))
        return models.FunctionList(functions=[found[name].current for name in sorted(found)])

    async def get_function(self, call: Call, query: models.FunctionQuery) -> models.Function:
        return await self._hub.database.run(lambda connection: _version(connection, call, query.version))

    async def list_versions(self, call: Call) -> models.VersionList:
        query = sa.select(tables.versions.c.facts).filter_by(function_id=await self._function_id(call))
        rows = await self._hub.database.rows(query.order_by(tables.versions.c.version.desc()))
        versions = [models.FunctionSummary.model_validate_json(row.facts) for row in rows]
        return models.VersionList(versions=versions)

    async def roll_back(self, call: Call, wanted: models.RollbackRequest) -> models.Function:
        def add(connection: sa.Connection) -> models.Function:
            return _add(call, _version(connection, call, wanted.version), connection)

        return await self._hub.directory.change(user_of(call).app_id, add)

    async def delete_function(self, call: Call) -> None:
        def delete(connection: sa.Connection) -> None:
            function_id = _id(connection, call)
            for table in (tables.functions, tables.runs):
                connection.execute(table.delete().where(table.c.function_id == function_id))

        await self._hub.directory.change(user_of(call).app_id, delete)

    async def list_runs(self, call: Call, query: models.RunQuery) -> models.RunPage:
        return await self._invoker.runs.page(await self._function_id(call), query)

    async def _function_id(self, call: Call) -> str:
        return await self._hub.database.run(lambda connection: _id(connection, call))


class FunctionRoutes:
    """The routes that read their own bodies, which may be larger than other JSON."""

    def __init__(self, hub: Hub, invoker: Invoker) -> None:
        self._hub = hub
        self._invoker = invoker

    async def save_function(self, request: Request, call: Call) -> Response:
        refuse_query(request)
        wanted = parse_body(await read_bytes(request, call, _SAVE_BYTES), models.FunctionRequest)
        app_id, name = user_of(call).app_id, checked_name(call.path["name"])
        wanted.source = wanted.source.removeprefix("\ufeff")
        async with call.budget.saves:
            await self._invoker.scaler.check(app_id, name, wanted)
        return json_response(await self._hub.directory.change(app_id, partial(_add, call, wanted)))

    async def invoke_function(self, request: Request, call: Call) -> Response:
        await self._hub.directory.refresh(now=True)
        app = await self._hub.directory.view(user_of(call).app_id)
        function = app.function(call.path["name"])
        # The other headers are the hub's, and hold the caller's credentials.
        headers = [header for header in request.headers.raw if header[0] == b"content-type"]
        fields = request_fields("POST", "/", {}, appended(request).query, headers)
        fields["params"] = fields["query"]  # there is no route, but a function that has one can be tried
        body = await read_bytes(request, call, limits.BODY_BYTES)
        outcome = await self._invoker.run(Invocation(app, function, "invoke", fields, body))
        await self._invoker.runs.written()
        return inert_response(hold_response(call, request, outcome))


def _id(connection: sa.Connection, call: Call) -> str:
    return function_id_of(connection, user_of(call).app_id, call.path["name"])


def _version(connection: sa.Connection, call: Call, number: int | None) -> models.Function:
    query = tables.versions.select().where(tables.versions.c.function_id == _id(connection, call))
    if number is not None:
        query = query.where(tables.versions.c.version == number)
    if (row := connection.execute(query.order_by(tables.versions.c.version.desc()).limit(1)).first()) is None:
        message = f"there is no version {number}; the last {limits.VERSIONS} are kept"
        raise HubError("version_not_found", message)
    summary = models.FunctionSummary.model_validate_json(row.facts)
    return models.Function(**dict(summary), source=row.source.decode())


def _add(
    call: Call, wanted: models.FunctionRequest | models.Function, connection: sa.Connection
) -> models.Function:
    user, name, functions, versions = user_of(call), call.path["name"], tables.functions, tables.versions
    query = function_ids(user.app_id).add_columns(functions.c.version).where(functions.c.name == name)
    function_id, number = connection.execute(query).first() or (new_id("fn"), 0)
    if number:
        connection.execute(functions.update().filter_by(function_id=function_id).values(version=number + 1))
    else:
        check_quota(connection, functions.c.app_id == user.app_id, limits.FUNCTIONS, "functions")
        new = {"function_id": function_id, "app_id": user.app_id, "name": name, "version": 1}
        connection.execute(functions.insert(), new)
    stamp = {"name": name, "version": number + 1, "saved_at": datetime.now(UTC), "saved_by": user.who.name}
    made = models.Function.model_validate(dict(wanted) | stamp)
    row = {"facts": made.model_dump_json(exclude={"source"}), "source": made.source.encode()}
    connection.execute(versions.insert().values(function_id=function_id, version=made.version, **row))
    too_old = versions.c.version <= made.version - limits.VERSIONS
    connection.execute(versions.delete().where(versions.c.function_id == function_id, too_old))
    return made
