"""E2B's `filesystem.Filesystem` RPC service: calls on files and directories, and two ways to watch them."""

import asyncio
import json
import posixpath
from contextlib import aclosing, suppress

from starlette.routing import Route

from traforetto import AsyncWatch, errors
from traforetto.common.api import limits
from traforetto.common.auth.callers import Scope
from traforetto.hub.e2b import entries
from traforetto.hub.e2b.bodies import OnPath
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.rpc import ConnectService, Message, Stream
from traforetto.hub.e2b.web import E2bAuth

_SETTLE_SECONDS = 0.05  # a change that was just made is still on its way
_POLL_BYTES = 4 * limits.MIB


class FilesystemService:
    def __init__(self, auth: E2bAuth) -> None:
        self._notes = auth.sandboxes.notes
        service = ConnectService(auth, "filesystem.Filesystem", Scope.FILES)
        self.routes: list[Route] = [
            service.unary("Stat", OnPath, _stat),
            service.unary("MakeDir", OnPath, _make_dir),
            service.unary("Move", OnPath, _move),
            service.unary("ListDir", OnPath, _list_dir),
            service.unary("Remove", OnPath, _remove),
            service.from_server("WatchDir", OnPath, self._watch_dir, {"keepalive": {}}),
            service.unary("CreateWatcher", OnPath, self._create_watcher),
            service.unary("GetWatcherEvents", OnPath, self._watcher_events),
            service.unary("RemoveWatcher", OnPath, self._remove_watcher),
        ]

    async def _watch_dir(self, guest: GuestUser, wanted: OnPath, seconds: float | None) -> Stream:
        guest = await guest.with_account()
        watch, note = await self._begin(guest, wanted, seconds)
        try:
            async with watch, aclosing(watch.events()) as events:
                yield {"start": {}}
                async for event in events:
                    yield {"filesystem": await _event(guest, note, event.type, event.name)}
        finally:
            await asyncio.shield(self._notes.set(guest.box.id, watch.id, None))

    async def _create_watcher(self, guest: GuestUser, wanted: OnPath) -> Message:
        return {"watcherId": (await self._begin(guest, wanted, None))[0].id}

    async def _watcher_events(self, guest: GuestUser, wanted: OnPath) -> Message:
        note = await self._note(guest, wanted.watcher_id)
        running, waiting = guest.box.attach(wanted.watcher_id, cursor=note["cursor"]), b""
        events: list[Message] = []
        cursor = running.cursor
        while len(waiting) < _POLL_BYTES and (outputs := await running.poll(_SETTLE_SECONDS * (not events))):
            waiting += b"".join(output.data for output in outputs if output.stream == "stdout")
            if waiting.endswith(b"\n"):
                events += [json.loads(line) for line in waiting.splitlines()]
                waiting, cursor = b"", running.cursor
                if any(event["type"] != "ready" for event in events):
                    break
                events.clear()
        if cursor != note["cursor"]:
            await self._notes.set(guest.box.id, wanted.watcher_id, note | {"cursor": cursor})
        changes = [event for event in events if event["type"] != "ready"]
        return {"events": [await _event(guest, note, event["type"], event["name"]) for event in changes]}

    async def _remove_watcher(self, guest: GuestUser, wanted: OnPath) -> Message:
        await self._note(guest, wanted.watcher_id)
        await guest.box.attach(wanted.watcher_id).kill()
        await self._notes.set(guest.box.id, wanted.watcher_id, None)
        return {}

    async def _begin(
        self, guest: GuestUser, wanted: OnPath, seconds: float | None
    ) -> tuple[AsyncWatch, Message]:
        path, files = guest.path(wanted.path), guest.box.files
        watch = await guest.or_as_root(
            lambda user: files.watch(path, recursive=wanted.recursive, timeout_seconds=seconds, user=user)
        )
        note = {"watched": path, "entries": wanted.include_entry, "cursor": 0}
        await self._notes.set(guest.box.id, watch.id, note)
        return watch, note

    async def _note(self, guest: GuestUser, watcher_id: str) -> Message:
        name = watcher_id if watcher_id.isprintable() else ""
        if "watched" not in (note := (await self._notes.get(guest.box.id, [name])).get(name, {})):
            raise E2bError(404, "this sandbox has no such watcher")
        return note


async def _event(guest: GuestUser, note: Message, kind: str, name: str) -> Message:
    event: Message = {"name": name, "type": f"EVENT_TYPE_{kind.upper()}"}
    if note["entries"] and kind not in ("remove", "rename"):
        with suppress(errors.FileError):
            event |= await _stat(guest, OnPath(path=posixpath.join(note["watched"], name)))
    return event


async def _stat(guest: GuestUser, wanted: OnPath) -> Message:
    info = await guest.or_as_root(lambda user: guest.box.files.stat(guest.path(wanted.path), user=user))
    return {"entry": await entries.described(guest, info)}


async def _make_dir(guest: GuestUser, wanted: OnPath) -> Message:
    async def make(user: str | None) -> None:
        made = await guest.box.files.mkdir(guest.path(wanted.path), user=user)
        if user != guest.user:
            await guest.give(made.path)

    await guest.or_as_root(make)
    return await _stat(guest, wanted)


async def _move(guest: GuestUser, wanted: OnPath) -> Message:
    source, to = guest.path(wanted.source), guest.path(wanted.destination)
    info = await guest.or_as_root(lambda user: guest.box.files.move(source, to, user=user))
    return {"entry": await entries.described(guest, info)}


async def _list_dir(guest: GuestUser, wanted: OnPath) -> Message:
    return {"entries": await entries.listed(guest, guest.path(wanted.path), min(wanted.depth or 1, 1000))}


async def _remove(guest: GuestUser, wanted: OnPath) -> Message:
    if not wanted.path:
        raise E2bError(400, "path: is required")
    with suppress(errors.PathNotFoundError):
        path = guest.path(wanted.path)
        await guest.or_as_root(lambda user: guest.box.files.remove(path, recursive=True, user=user))
    return {}
