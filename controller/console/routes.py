"""Serves the console's files. They hold no data, so they need no token."""

from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import BaseRoute

from traforetto.common.callers import Scope
from traforetto.common.gate import Call
from traforetto.common.operation import Operation
from traforetto.common.requests import digest
from traforetto.common.routing import Handler, Router

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    # Workers join while a page is open, and their addresses are not for callers without a token.
    "connect-src http: https: ws: wss:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "content-security-policy": "; ".join(_POLICY),
    "x-frame-options": "DENY",
    "x-content-type-options": "nosniff",
    "cross-origin-opener-policy": "same-origin",
    "referrer-policy": "strict-origin",
    "cache-control": "no-cache",
}


def console_routes(router: Router) -> list[BaseRoute]:
    handlers: dict[str, Handler] = {"/console/": _without_slash}
    root = files("traforetto.controller.console")
    for prefix, folder in (("/console", root), ("/console/vendor", root / "vendor")):
        for file in folder.iterdir():
            if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
                path = prefix if file.name == "index.html" else f"{prefix}/{file.name}"
                content = file.read_bytes()
                handlers[path] = partial(_serve, content, f'"{digest(content)}"', media_type)
    return [
        route
        for path, handler in handlers.items()
        for route in router.bind(
            Operation("get_console", Scope.PUBLIC, "GET", path, "A file of the console"), handler
        )
    ]


async def _serve(content: bytes, etag: str, media_type: str, request: Request, call: Call) -> Response:
    headers = _HEADERS | {"etag": etag}
    if request.headers.get("if-none-match") == etag:
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=media_type)


async def _without_slash(request: Request, call: Call) -> Response:
    # The page's links are relative, so that it also works under a proxy's path prefix.
    return RedirectResponse("../console")
