"""Rewrites each request for a preview's host into one for /ports, before anything else sees it.

It then passes the same gate, its secret reaches no log or span, and no such host serves any of the API.
"""

from typing import NamedTuple

from starlette.types import ASGIApp, Receive, Scope, Send

from traforetto.common.api.errors import ApiError
from traforetto.common.http.responses import Headers, new_request_id, send_error
from traforetto.worker.sandboxes.previews import Previews
from traforetto.worker.storage.sandbox_records import PreviewRecord

VISIT_KEY = "traforetto.preview"
_NAMING_THE_HOST = (b"host", b"origin", b"referer", b"x-forwarded-host", b"forwarded")


class PreviewVisit(NamedTuple):
    """A preview's request as it came. The layers that record URLs never get to see this."""

    owner: str
    preview: PreviewRecord
    scheme: str
    target: bytes
    headers: Headers


class PreviewHosts:
    def __init__(self, app: ASGIApp, previews: Previews) -> None:
        self._app = app
        self._previews = previews

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        site = self._previews.site
        host = next((value for name, value in scope["headers"] if name == b"host"), b"")
        if site is None or (secret := site.secret_in(host)) is None:
            return await self._app(scope, receive, send)
        try:
            sandbox, preview = self._previews.find(secret)
        except ApiError as error:
            return await send_error(scope, send, error, new_request_id())
        target = scope["raw_path"] + (b"?" + scope["query_string"] if scope["query_string"] else b"")
        scope[VISIT_KEY] = PreviewVisit(
            sandbox.record.client_id, preview, site.scheme, target, scope["headers"]
        )
        path = f"/sandboxes/{sandbox.id}/ports/{preview.port}/"
        others = [header for header in scope["headers"] if header[0] not in _NAMING_THE_HOST]
        scope.update(
            path=path, raw_path=path.encode(), query_string=b"", headers=[(b"host", b"localhost"), *others]
        )
        del sandbox
        return await self._app(scope, receive, send)
