"""The routes of E2B's API for volumes. Their files are reached through a helper sandbox, which ends when unused."""

import asyncio
import posixpath
import stat
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto import AsyncSandbox, AsyncVolumes, errors
from traforetto.common.api import limits, models
from traforetto.common.auth.callers import Scope
from traforetto.common.http.requests import body_chunks
from traforetto.hub.e2b import web
from traforetto.hub.e2b.bodies import Named, Ownership
from traforetto.hub.e2b.building import HELPER_TAG
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.keys import KeyHolder

_ROOT = "/volume"
_HELPER_SECONDS = 30
_LISTING_BYTES = 16 * limits.MIB
_CONTENT = "/volumecontent/{volume}"
_KINDS = {stat.S_IFREG: "file", stat.S_IFDIR: "directory", stat.S_IFLNK: "symlink"}
_DESCRIBE = """[ -e "$1" ] || [ -L "$1" ] || exit 100
[ "$2" = 0 ] || [ -d "$1" ] || exit 101
find "$1" -mindepth $(($2 > 0)) -maxdepth "$2" -exec stat -c '%n//%f/%s/%u/%g/%X/%Y/%Z//' {} +"""
_OWN = """[ -e "$1" ] || exit 100
set -e; [ -z "$2" ] || chown "$2" "$1"; [ -z "$3" ] || chgrp "$3" "$1"; [ -z "$4" ] || chmod "$4" "$1" """


class E2bVolumeRoutes:
    def __init__(self, auth: web.E2bAuth) -> None:
        self._auth = auth
        self._finding: WeakValueDictionary[tuple[str, str], asyncio.Lock] = WeakValueDictionary()
        self.routes = [
            Route("/volumes", self._create, methods=["POST"]),
            Route("/volumes", self._list),
            Route("/volumes/{volume}", self._get),
            Route("/volumes/{volume}", self._destroy, methods=["DELETE"]),
            Route(f"{_CONTENT}/dir", self._list_directory),
            Route(f"{_CONTENT}/dir", self._make_directory, methods=["POST"]),
            Route(f"{_CONTENT}/file", self._read),
            Route(f"{_CONTENT}/file", self._write, methods=["PUT"]),
            Route(f"{_CONTENT}/path", self._stat),
            Route(f"{_CONTENT}/path", self._update, methods=["PATCH"]),
            Route(f"{_CONTENT}/path", self._remove, methods=["DELETE"]),
        ]

    async def _create(self, request: Request) -> Response:
        holder, volumes = await self._volumes(request)
        volume = await volumes.create((await web.body_of(request, Named)).name)
        return web.respond(self._shown(holder, volume.name), 201)

    async def _list(self, request: Request) -> Response:
        _, volumes = await self._volumes(request)
        return web.respond([{"volumeID": one.name, "name": one.name} for one in await volumes.list()])

    async def _get(self, request: Request) -> Response:
        holder, volumes = await self._volumes(request)
        return web.respond(self._shown(holder, (await volumes.get(request.path_params["volume"])).name))

    async def _destroy(self, request: Request) -> Response:
        (holder, volumes), name = await self._volumes(request), request.path_params["volume"]
        for helper in await self._helpers(holder, name):
            await helper.delete()
        await volumes.delete(name)
        return web.respond()

    async def _list_directory(self, request: Request) -> Response:
        box, path = await self._inside(request)
        return web.respond(await _entries(box, path, web.number_in(request, "depth") or 1))

    async def _make_directory(self, request: Request) -> Response:
        (box, path), force = await self._inside(request), web.query_of(request, "force").lower() == "true"
        if not force:
            await _entries(box, posixpath.dirname(path), 0)
        await _mkdir(box, path, exist_ok=force)
        return web.respond(await _owned(box, path, _ownership(request)), 201)

    async def _read(self, request: Request) -> Response:
        box, path = await self._inside(request)
        return web.streamed(request, box.files.stream(path, user=await _root_in(box)), web.DOWNLOAD)

    async def _write(self, request: Request) -> Response:
        (box, path), wanted = await self._inside(request), _ownership(request)
        if web.query_of(request, "force").lower() == "false":
            with suppress(errors.PathNotFoundError):
                await box.files.stat(path, user=await _root_in(box))
                raise E2bError(409, "the file is there already; use force")
        parent = await _mkdir(box, posixpath.dirname(path), exist_ok=True)
        await box.files.write(path, body_chunks(request), user=await _root_in(box))
        [around] = await _entries(box, parent.path, 0)
        wanted.uid = around["uid"] if wanted.uid is None else wanted.uid
        wanted.gid = around["gid"] if wanted.gid is None else wanted.gid
        return web.respond(await _owned(box, path, wanted), 201)

    async def _stat(self, request: Request) -> Response:
        return web.respond((await _entries(*await self._inside(request), 0))[0])

    async def _update(self, request: Request) -> Response:
        return web.respond(await _owned(*await self._inside(request), await web.body_of(request, Ownership)))

    async def _remove(self, request: Request) -> Response:
        box, path = await self._inside(request)
        if path == _ROOT:
            raise E2bError(400, "a volume's root cannot be removed; destroy the volume")
        await box.files.remove(path, recursive=True, user=await _root_in(box))
        return web.respond()

    async def _volumes(self, request: Request) -> tuple[KeyHolder, AsyncVolumes]:
        holder = await self._auth.by_key(request, Scope.VOLUMES)
        return holder, AsyncVolumes(self._auth.client(holder))

    def _shown(self, holder: KeyHolder, name: str) -> dict[str, str]:
        token = self._auth.tokens.issue("volume", holder.key_id, name)
        return {"volumeID": name, "name": name, "token": token}

    async def _helpers(self, holder: KeyHolder, name: str) -> list[AsyncSandbox]:
        client = self._auth.hub.fleet.client_of(holder.client_id)
        return await AsyncSandbox.list(tags={HELPER_TAG: f"volume {name}"}, client=client)

    async def _inside(self, request: Request) -> tuple[AsyncSandbox, str]:
        """The volume's helper sandbox, which is renewed until the request ends, and the request's path in it."""
        name = request.path_params["volume"]
        holder = await self._auth.tokens.holder("volume", web.bearer_of(request), name)
        await self._auth.admit(request, holder, Scope.VOLUMES)
        path = posixpath.normpath("/" + web.query_of(request, "path").lstrip("/")).rstrip("/")
        async with self._finding.setdefault((holder.client_id, name), asyncio.Lock()):
            box = await self._renewed_helper(holder, name)

        async def keep() -> None:
            while True:
                await asyncio.sleep(_HELPER_SECONDS / 3)
                with suppress(errors.TraforettoError):
                    await box.renew(_HELPER_SECONDS)

        request.state.exit_stack.callback(self._auth.hub.tasks.spawn(keep()).cancel)
        return box, _ROOT + path

    async def _renewed_helper(self, holder: KeyHolder, name: str) -> AsyncSandbox:
        for box in await self._helpers(holder, name):
            with suppress(errors.SandboxNotFoundError):
                await box.renew(_HELPER_SECONDS)
                return box
        return await AsyncSandbox.create(
            "host",
            client=self._auth.hub.fleet.client_of(holder.client_id),
            virtualization="container",
            network="none",
            volumes={_ROOT: name},
            tags={HELPER_TAG: f"volume {name}"},
            ttl_seconds=_HELPER_SECONDS,
        )


def _ownership(request: Request) -> Ownership:
    wanted = Ownership()
    wanted.uid, wanted.gid, wanted.mode = (web.number_in(request, name) for name in ("uid", "gid", "mode"))
    return wanted


async def _root_in(box: AsyncSandbox) -> str | None:
    """The user that owns all: root, or the only account there is if the worker has one id to give."""
    with suppress(errors.InvalidRequestError):
        await box.files.stat("/", user="root")
        return "root"
    return None


async def _mkdir(box: AsyncSandbox, path: str, exist_ok: bool) -> models.FileInfo:
    try:
        return await box.files.mkdir(path, exist_ok=exist_ok)
    except errors.PathPermissionError:
        return await box.files.mkdir(path, exist_ok=exist_ok, user="root")


async def _script(box: AsyncSandbox, script: str, path: str, *words: object) -> bytes:
    command = ["/bin/sh", "-c", script, "sh", path, *("" if word is None else str(word) for word in words)]
    done = await box.run(command, user=await _root_in(box), max_output_bytes=_LISTING_BYTES)
    if done.exit_code == 100:
        raise E2bError(404, f"path {path.removeprefix(_ROOT)!r} not found")
    if done.exit_code or done.truncated:
        cause = "it is not a folder" if done.exit_code == 101 else done.stderr[-300:].strip()
        raise E2bError(400, cause or "the folder is too large to list")
    return done.stdout_bytes


async def _owned(box: AsyncSandbox, path: str, wanted: Ownership) -> dict[str, Any]:
    mode = None if wanted.mode is None else f"{wanted.mode:o}"
    await _script(box, _OWN, path, wanted.uid, wanted.gid, mode)
    return (await _entries(box, path, 0))[0]


async def _entries(box: AsyncSandbox, path: str, depth: int) -> list[dict[str, Any]]:
    listing = await _script(box, _DESCRIBE, path, min(depth, 1000))
    parts, entries = listing.decode(errors="replace").split("//"), []
    paths = (part.removeprefix("\n") for part in parts[::2])
    for whole, numbers in sorted(zip(paths, parts[1::2], strict=False)):
        hex_mode, *decimals = numbers.split("/")
        mode, (size, uid, gid, *times) = int(hex_mode, 16), map(int, decimals)
        inner = whole.removeprefix(_ROOT) or "/"
        entry: dict[str, Any] = {"name": posixpath.basename(inner) or "/", "path": inner, "size": size}
        entry["type"] = _KINDS.get(stat.S_IFMT(mode), "unknown")
        entry |= {"mode": stat.S_IMODE(mode), "uid": uid, "gid": gid}
        for name, seconds in zip(("atime", "mtime", "ctime"), times, strict=True):
            entry[name] = web.iso_time(min(max(seconds, 0), 2**37))
        if stat.S_ISLNK(mode):
            with suppress(errors.FileError):
                entry["target"] = (await box.files.stat(whole)).link_target
        entries.append(entry)
    return entries
