"""The routes of E2B's API for templates, their builds and tags, and the list of snapshots."""

import re
import time
from contextlib import suppress
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto import AsyncImages, errors
from traforetto.common.auth.callers import Scope
from traforetto.common.http.requests import body_chunks
from traforetto.hub.apps.addresses import is_https
from traforetto.hub.e2b import bodies, web
from traforetto.hub.e2b.building import TemplateBuilder
from traforetto.hub.e2b.catalog import Build, Tag, TemplateCatalog, TemplateName, checked_tags
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.identity import sandbox_id_in
from traforetto.hub.e2b.web import E2bAuth, body_of, iso_time, list_in, number_in, page_of, query_of, respond
from traforetto.hub.keys import KeyHolder

_UPLOAD_SECONDS = 6 * 3600
_TEMPLATE = "/templates/{template:path}"


class TemplateRoutes:
    def __init__(self, auth: E2bAuth, catalog: TemplateCatalog) -> None:
        self._auth = auth
        self._catalog = catalog
        self.routes = [
            Route("/v3/templates", self._request_build, methods=["POST"]),
            Route("/v2/templates", self._list),
            Route("/snapshots", self._list_snapshots),
            Route("/templates/uploads/{hash}", self._upload, methods=["PUT"]),
            Route("/templates/tags", self._assign_tags, methods=["POST"]),
            Route("/templates/tags", self._remove_tags, methods=["DELETE"]),
            Route("/templates/aliases/{template:path}", self._get),
            Route(f"/v2{_TEMPLATE}/builds/{{build}}", self._start_build, methods=["POST"]),
            Route(f"/v2{_TEMPLATE}", self._get),
            Route(f"{_TEMPLATE}/files/{{hash}}", self._offer_upload),
            Route(f"{_TEMPLATE}/builds/{{build}}/status", self._status),
            Route(f"{_TEMPLATE}/builds", self._list_builds),
            Route(f"{_TEMPLATE}/tags", self._list_tags),
            Route(_TEMPLATE, self._delete, methods=["DELETE"]),
        ]

    async def _request_build(self, request: Request) -> Response:
        holder, wanted = await self._holder(request), await body_of(request, bodies.NewBuild)
        size = {"cpu": wanted.cpu_count, "memory_mib": wanted.memory_mb}
        build = self._catalog.new_build(wanted.name or wanted.alias, wanted.tags, **size)
        await self._catalog.add(holder.client_id, build)
        names = {"templateID": build.name, "names": [build.name], "aliases": [build.name]}
        return respond(names | {"buildID": build.build_id, "public": False, "tags": build.wanted_tags}, 202)

    async def _offer_upload(self, request: Request) -> Response:
        holder, files_hash = await self._holder(request), _hash_in(request)
        until = int(time.time()) + _UPLOAD_SECONDS
        token = self._auth.tokens.issue("upload", holder.key_id, f"{files_hash} {until}")
        scheme = "https" if is_https(request) else "http"
        url = f"{scheme}://{request.url.netloc}/templates/uploads/{files_hash}?until={until}&token={token}"
        found = await self._catalog.archives.find(holder.client_id, files_hash)
        return respond({"present": found is not None, "url": url}, 201)

    async def _upload(self, request: Request) -> Response:
        files_hash, until = _hash_in(request), number_in(request, "until") or 0
        holder = await self._auth.tokens.holder("upload", query_of(request, "token"), f"{files_hash} {until}")
        if until < time.time():
            raise E2bError(401, "this upload's address has expired")
        await self._auth.admit(request, holder, Scope.IMAGES)
        await self._catalog.archives.store(holder.client_id, files_hash, body_chunks(request))
        return respond({})

    async def _start_build(self, request: Request) -> Response:
        def begin(build: Build) -> dict[str, Any]:
            if build.status != "waiting":
                raise E2bError(400, "this build was started before")
            return {"status": "building"}

        holder, recipe = await self._holder(request), await body_of(request, bodies.Recipe)
        build_id, client = (await self._build(holder, request)).build_id, self._auth.client(holder)
        build = await self._catalog.change(holder.client_id, build_id, begin)
        builder = TemplateBuilder(self._catalog, client, holder.client_id, build)
        self._auth.hub.tasks.spawn(builder.run(recipe))
        return respond({}, 202)

    async def _status(self, request: Request) -> Response:
        build = await self._build(await self._holder(request), request)
        entries = await self._catalog.logs(build.build_id, number_in(request, "logsOffset") or 0)
        status = {"templateID": build.name, "buildID": build.build_id, "status": build.status}
        logs = {"logEntries": entries, "logs": [entry["message"] for entry in entries]}
        return respond(status | logs | ({"reason": build.reason} if build.reason else {}))

    async def _get(self, request: Request) -> Response:
        holder = await self._holder(request)
        name, tag = TemplateName.parse(request.path_params["template"])
        if tag is not None:
            await self._catalog.resolve(holder.client_id, f"{name}:{tag}")
        builds, tags = await self._builds(holder, name), await self._catalog.tags(holder.client_id, name)
        return respond(_template(builds, tags, name in self._catalog.fixed))

    async def _list(self, request: Request) -> Response:
        holder, named = await self._holder(request), dict[str, list[Build]]()
        for build in await self._catalog.builds(holder.client_id):
            named.setdefault(build.name, []).append(build)
        for image in await AsyncImages(self._auth.client(holder)).list():
            named.setdefault(image.name, [_as_build(image.name, image.created_at.timestamp())])
        tags = await self._catalog.tags(holder.client_id)
        templates = [builds for builds in named.values() if builds[0].sandbox_id is None]
        return page_of(
            request, templates, lambda builds: _key(builds[0]), lambda builds: _template(builds, tags, False)
        )

    async def _list_builds(self, request: Request) -> Response:
        holder, name = await self._holder(request), _name_in(request)
        statuses, wanted = list_in(request, "statuses"), set(list_in(request, "tags"))
        tags = await self._catalog.tags(holder.client_id, name)
        builds = [
            build
            for build in await self._builds(holder, name)
            if build.status in (statuses or [build.status])
            and (not wanted or wanted & set(_tags_of(build, tags)))
        ]
        return page_of(request, builds, _key, lambda build: _shown(build) | {"tags": _tags_of(build, tags)})

    async def _list_snapshots(self, request: Request) -> Response:
        holder = await self._holder(request)
        text, source = query_of(request, "name"), query_of(request, "sandboxID")
        name, tag = TemplateName.parse(text, 400) if text else (None, None)
        builds = {build.build_id: build for build in await self._catalog.builds(holder.client_id, name)}
        found = [
            (each, build)
            for each in await self._catalog.tags(holder.client_id, name)
            if (build := builds.get(each.build_id)) and build.sandbox_id and tag in (None, each.tag)
            if not source or build.sandbox_id == sandbox_id_in(source)
        ]
        return page_of(
            request, found, lambda pair: _key(pair[1]) + pair[0].tag, lambda pair: snapshot(*pair[0][:2])
        )

    async def _list_tags(self, request: Request) -> Response:
        holder, name = await self._holder(request), _name_in(request)
        await self._builds(holder, name)
        tags = await self._catalog.tags(holder.client_id, name)
        return respond(
            [{"tag": one.tag, "buildID": one.build_id, "createdAt": iso_time(one.created_at)} for one in tags]
        )

    async def _assign_tags(self, request: Request) -> Response:
        holder, wanted = await self._holder(request), await body_of(request, bodies.Tagging)
        build = await self._catalog.resolve(holder.client_id, wanted.target)
        if build.status != "ready":
            raise E2bError(404, f"template {wanted.target!r} not found among your builds and snapshots")
        await self._catalog.assign(holder.client_id, build, tags := checked_tags(wanted.tags))
        return respond({"tags": tags, "buildID": build.build_id}, 201)

    async def _remove_tags(self, request: Request) -> Response:
        holder, wanted = await self._holder(request), await body_of(request, bodies.Tagging)
        await self._builds(holder, name := TemplateName.parse(wanted.name).name)
        await self._catalog.untag(holder.client_id, name, checked_tags(wanted.tags))
        return respond()

    async def _delete(self, request: Request) -> Response:
        holder, name = await self._holder(request), _name_in(request)
        saved = False
        with suppress(errors.NotFoundError):
            await AsyncImages(self._auth.client(holder)).delete(name)
            saved = True
        if not await self._catalog.remove(holder.client_id, name) and not saved:
            raise E2bError(404, f"template {name!r} not found")
        return respond()

    async def _holder(self, request: Request) -> KeyHolder:
        return await self._auth.by_key(request, Scope.IMAGES)

    async def _build(self, holder: KeyHolder, request: Request) -> Build:
        for build in await self._catalog.builds(holder.client_id, _name_in(request)):
            if build.build_id == request.path_params["build"]:
                return build
        raise E2bError(404, "build not found")

    async def _builds(self, holder: KeyHolder, name: str) -> list[Build]:
        if name in self._catalog.fixed:
            return [_as_build(name, 0)]
        if builds := await self._catalog.builds(holder.client_id, name):
            return builds
        try:
            image = await AsyncImages(self._auth.client(holder)).get(name)
        except errors.NotFoundError:
            raise E2bError(404, f"template {name!r} not found") from None
        return [_as_build(name, image.created_at.timestamp())]


def snapshot(name: str, tag: str) -> dict[str, Any]:
    return {"snapshotID": f"{name}:{tag}", "names": [f"{name}:{tag}"]}


def _name_in(request: Request) -> str:
    return TemplateName.parse(request.path_params["template"]).name


def _hash_in(request: Request) -> str:
    if not re.fullmatch(r"[0-9A-Za-z]{1,128}", files_hash := str(request.path_params["hash"])):
        raise E2bError(400, "the hash of the files must be hex")
    return files_hash


def _as_build(name: str, made_at: float) -> Build:
    """Describe an image that was not made through E2B as a build."""
    nothing = "00000000-0000-0000-0000-000000000000"
    return Build(build_id=nothing, name=name, status="ready", created_at=made_at, updated_at=made_at)


def _key(build: Build) -> str:
    return f"{build.created_at:020.6f}{build.name}"


def _tags_of(build: Build, tags: list[Tag]) -> list[str]:
    return [each.tag for each in tags if each.build_id == build.build_id]


def _shown(build: Build) -> dict[str, Any]:
    times = {"createdAt": iso_time(build.created_at), "updatedAt": iso_time(build.updated_at)}
    times |= {"finishedAt": times["updatedAt"]} if build.status in ("ready", "error") else {}
    size = {"cpuCount": build.cpu or 1, "memoryMB": build.memory_mib or 0}
    return {"buildID": build.build_id, "status": build.status, **times, **size}


def _template(builds: list[Build], tags: list[Tag], is_default: bool) -> dict[str, Any]:
    usual = [build for build in builds if "default" in _tags_of(build, tags) or not build.wanted_tags]
    shown = _shown((usual or builds)[-1])
    return {
        **{name: shown[name] for name in ("buildID", "cpuCount", "memoryMB")},
        "diskSizeMB": 0,
        "envdVersion": web.ENVD_VERSION,
        "templateID": builds[0].name,
        "aliases": [builds[0].name],
        "names": [builds[0].name],
        "public": False,
        "isDefault": is_default,
        "createdAt": iso_time(builds[0].created_at),
        "updatedAt": iso_time(builds[-1].updated_at),
        "createdBy": None,
        "lastSpawnedAt": None,
        "spawnCount": 0,
        "buildCount": len(builds),
        "buildStatus": builds[-1].status,
    } | ({"defaultBuild": _shown(usual[0])} if usual else {})
