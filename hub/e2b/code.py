"""The routes of E2B's code interpreter, which run code in the fleet's contexts, or in a shell for bash."""

import json
import time
import uuid
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto import errors
from traforetto.common.api import models
from traforetto.common.auth.callers import Scope
from traforetto.hub.e2b.bodies import Code
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.identity import Purpose
from traforetto.hub.e2b.web import E2bAuth, body_of, respond, streamed

Line = dict[str, Any]
_LANGUAGES = {"js": "javascript", "ts": "typescript"}
_FORMATS = {
    "text/plain": "text",
    "text/html": "html",
    "text/markdown": "markdown",
    "text/latex": "latex",
    "image/svg+xml": "svg",
    "image/png": "png",
    "image/jpeg": "jpeg",
    "application/pdf": "pdf",
    "application/json": "json",
    "application/javascript": "javascript",
    "e2b/data": "data",
    "e2b/chart": "chart",
}


class CodeRoutes:
    def __init__(self, auth: E2bAuth) -> None:
        self._auth = auth
        self.routes = [
            Route("/execute", self._execute, methods=["POST"]),
            Route("/contexts", self._create, methods=["POST"]),
            Route("/contexts", self._list),
            Route("/contexts/{context}", self._remove, methods=["DELETE"]),
            Route("/contexts/{context}/restart", self._restart, methods=["POST"]),
        ]

    async def _execute(self, request: Request) -> Response:
        guest = await self._auth.by_token(request, Scope.EXEC)
        wanted = await body_of(request, Code)
        language = _language(wanted)
        if wanted.context_id:
            lines = _run(guest, (await _known(guest, wanted.context_id)).name, wanted)
        elif language == "bash":
            lines = self._run_in_shell(guest, wanted)
        else:
            lines = _run(guest, await _default(guest, language), wanted)
        return streamed(request, _encoded(lines), {"content-type": "application/x-ndjson"})

    async def _create(self, request: Request) -> Response:
        guest = await self._guest(request)
        wanted = await body_of(request, Code)
        options = guest.options(workdir=wanted.cwd)
        context = await guest.box.contexts.start(str(uuid.uuid4()), language=_language(wanted), **options)
        return respond(_shown(context))

    async def _list(self, request: Request) -> Response:
        guest = await self._guest(request)
        await _default(guest, "python")
        return respond(list(map(_shown, await guest.box.contexts.list())))

    async def _remove(self, request: Request) -> Response:
        await (await self._guest(request)).box.contexts.delete(request.path_params["context"])
        return respond({})

    async def _restart(self, request: Request) -> Response:
        guest = await self._guest(request)
        known = await _known(guest, request.path_params["context"])
        options = guest.options(workdir=known.workdir)
        await guest.box.contexts.start(known.name, language=known.language, **options)
        return respond({})

    async def _guest(self, request: Request) -> GuestUser:
        """Authenticate by either token, since the SDKs send these routes no access token."""
        purpose: Purpose = "access" if "x-access-token" in request.headers else "traffic"
        return await self._auth.by_token(request, Scope.EXEC, purpose=purpose)

    async def _run_in_shell(self, guest: GuestUser, wanted: Code) -> AsyncGenerator[Line, None]:
        if wanted.env_vars:
            raise E2bError(400, "envs are for Python alone; in bash use export")
        box, notes, running = guest.box, self._auth.sandboxes.notes, None
        if note := (await notes.get(box.id, ["bash"])).get("bash"):
            with suppress(errors.InvalidStateError, errors.NotFoundError):
                running = await box.exec(wanted.code or ":", shell_id=note["shell_id"])
            if running is None:
                with suppress(errors.NotFoundError):
                    await box.close_shell(note["shell_id"])
        if running is None:
            shell_id = await box.open_shell(**guest.options())
            await notes.set(box.id, "bash", {"shell_id": shell_id})
            running = await box.exec(wanted.code or ":", shell_id=shell_id)
        try:
            async with aclosing(running.stream()) as outputs:
                async for output in outputs:
                    yield {"type": output.stream, "text": output.text, "timestamp": time.time_ns()}
        finally:
            if running.ending is None:
                with suppress(errors.TraforettoError):
                    await running.kill()
        if running.ending is not None and running.ending.exit_code:
            yield _error("", str(running.ending.exit_code))


def _language(wanted: Code) -> str:
    language = (wanted.language or "python").lower()
    return _LANGUAGES.get(language, language)


def _shown(context: models.Context) -> Line:
    return {"id": context.name, "language": context.language, "cwd": context.workdir or ""}


async def _known(guest: GuestUser, name: str) -> models.Context:
    for context in await guest.box.contexts.list():
        if context.name == name:
            return context
    raise E2bError(404, "this sandbox has no such context")


async def _default(guest: GuestUser, language: str) -> str:
    name = "default" if language == "python" else f"default-{language}"
    await guest.box.contexts.start(name, language=language, exist_ok=True, **guest.options())
    return name


async def _run(guest: GuestUser, context: str, wanted: Code) -> AsyncGenerator[Line, None]:
    """Run code and yield its events. A caller that leaves, as at its timeout, interrupts it."""
    running, done = await guest.box.start_code(wanted.code, context=context, env=wanted.env_vars), False
    try:
        async with aclosing(running.events()) as events:
            async for event in events:
                done = event["type"] == "done"
                yield _line(event)
        if not done:
            yield _error("ContextEnded", "the context was closed")
    finally:
        if not done:
            with suppress(errors.TraforettoError):
                await running.interrupt()


def _error(name: str, value: str) -> Line:
    return {"type": "error", "name": name, "value": value, "traceback": ""}


def _line(event: Line) -> Line:
    if event["type"] == "done":
        return {"type": "number_of_executions", "execution_count": event.get("execution_count")}
    if event["type"] != "result" or not isinstance(data := event.get("data"), dict):
        return event | {"timestamp": time.time_ns()}
    line = {name: data[kind] for kind, name in _FORMATS.items() if kind in data}
    text = line.get("text")
    if isinstance(text, str) and len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        line["text"] = text[1:-1]  # E2B shows a string without its quotes
    if extra := {kind: value for kind, value in data.items() if kind not in _FORMATS}:
        line["extra"] = extra
    return {"type": "result", "is_main_result": event.get("main"), **line}


async def _encoded(lines: AsyncGenerator[Line, None]) -> AsyncGenerator[bytes, None]:
    async with aclosing(lines):
        async for line in lines:
            yield json.dumps(line).encode() + b"\n"
