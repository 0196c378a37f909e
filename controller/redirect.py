"""ASGI middleware that redirects every request that names a sandbox to that sandbox's worker, ahead of routing."""

import time
from collections import Counter
from urllib.parse import unquote

from starlette.types import ASGIApp, Receive, Scope, Send

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_in
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.http.responses import new_request_id, send_error, send_plain
from traforetto.controller.registry import WorkerRegistry


class Redirector:
    def __init__(
        self, app: ASGIApp, registry: WorkerRegistry, auth: Authenticator, guard: OriginGuard | None
    ) -> None:
        self.responses = Counter({307: 0})
        self._app = app
        self._registry = registry
        self._handoff = auth.handoff if auth.production else None
        self._guard = guard

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            location = self._location(scope)
        except ApiError as error:
            self.responses[error.status] += 1
            return await send_error(scope, send, error, new_request_id())
        if location is None:
            return await self._app(scope, receive, send)
        return await send_plain(scope, send, 307, [(b"location", location)])

    def _location(self, scope: Scope) -> bytes | None:
        path, query = scope["raw_path"], scope["query_string"]
        sandbox_id = sandbox_id_in(scope["path"], query)
        if sandbox_id is None:
            return None
        headers = dict(scope["headers"])
        if self._guard is not None:
            # A guest's page has an opaque origin. The worker decides what that may reach.
            origin = headers.get(b"origin")
            self._guard.check(
                scope["scheme"], headers.get(b"host", b""), None if origin == b"null" else origin
            )
        worker = self._registry.route(worker_id_in(sandbox_id), time.monotonic())
        if self._handoff is not None and (authorization := headers.get(b"authorization")):
            method = scope.get("method", "GET")
            query = self._handoff.append(authorization, worker.worker_id, method, path, query, time.time())
        elif b"transfer-encoding" in headers:
            # Some clients resend a streamed body as nothing, which the worker must tell from an empty file.
            query += b"&redirected=1" if query else b"redirected=1"
        location: bytes = (worker.http_base if scope["type"] == "http" else worker.socket_base) + path
        self.responses[307] += 1
        return location + b"?" + query if query else location


def sandbox_id_in(path: str, query: bytes) -> str | None:
    if path.startswith("/sandboxes/") and len(path) > 11:
        return path[11:].partition("/")[0]
    if "/sbx_" in path and not path.startswith(("/images/", "/volumes/")):  # those may be named for one
        return "sbx_" + path.partition("/sbx_")[2].partition("/")[0]
    if b"sandbox_id=" in query:
        for parameter in query.split(b"&"):
            if parameter.startswith(b"sandbox_id="):
                return unquote(parameter[11:].decode("latin-1"))
    return None
