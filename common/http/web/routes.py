"""Serves a site's files. They hold no data, so they need no token."""

from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import BaseRoute

from traforetto.common.api.operation import Operation
from traforetto.common.auth.callers import Scope
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import digest
from traforetto.common.http.routing import Handler, Router

_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "x-frame-options": "DENY",
    "x-content-type-options": "nosniff",
    "cross-origin-opener-policy": "same-origin",
    "referrer-policy": "strict-origin",
    "cache-control": "no-cache",
}


def site_routes(router: Router, name: str, package: str, *, connect_to: str) -> list[BaseRoute]:
    """Serves `package` and the files beside this one as one folder, `/name`, so `./dom.js` works in both."""
    headers = _HEADERS | {"content-security-policy": "; ".join((*_POLICY, f"connect-src {connect_to}"))}

    def bind(path: str, handler: Handler) -> list[BaseRoute]:
        return router.bind(Operation(f"get_{name}", Scope.PUBLIC, "GET", path, "A file of a page"), handler)

    routes = bind(f"/{name}/", partial(redirect, f"../{name}"))
    own = files(package)
    for prefix, folder in (("", files("traforetto.common.http.web")), ("", own), ("/vendor", own / "vendor")):
        for file in folder.iterdir():
            if media_type := _MEDIA_TYPES.get(file.name.rpartition(".")[2]):
                path = f"/{name}" if file.name == "index.html" else f"/{name}{prefix}/{file.name}"
                content = file.read_bytes()
                tagged = headers | {"etag": f'"{digest(content)}"'}
                routes += bind(path, partial(_serve, content, tagged, media_type))
    return routes


async def _serve(
    content: bytes, headers: dict[str, str], media_type: str, request: Request, call: Call
) -> Response:
    if request.headers.get("if-none-match") == headers["etag"]:
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=media_type)


async def redirect(target: str, request: Request, call: Call) -> Response:
    """`target` is relative, as the pages' links are, so that they also work under a proxy's path prefix."""
    return RedirectResponse(target)
