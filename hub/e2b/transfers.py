"""E2B's `/files` route: downloads and uploads, with an access token or by a signed URL."""

import posixpath
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from traforetto import errors
from traforetto.common.api import limits, models
from traforetto.common.auth.callers import Scope
from traforetto.hub.e2b.entries import set_metadata
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.signers import Signers
from traforetto.hub.e2b.uploading import Form, content_of
from traforetto.hub.e2b.web import DOWNLOAD, E2bAuth, number_in, query_of, respond, streamed

_RETRIED_BYTES = 256 * limits.KIB
_METADATA = "x-metadata-"
_WRITABLE = '[ ! -e "$1" ] || [ -w "$1" ] || exit; d=$(dirname "$1"); mkdir -p "$d" && [ -w "$d" ]'


class TransferRoutes:
    def __init__(self, auth: E2bAuth) -> None:
        self._auth = auth
        self._signers = Signers(auth)
        self.routes = [Route("/files", self._download), Route("/files", self._upload, methods=["POST"])]

    async def _download(self, request: Request) -> Response:
        guest = await self._guest(request, "read")
        path = guest.path(query_of(request, "path"))

        async def begin(user: str | None) -> tuple[bytes, Any]:
            chunks = guest.box.files.stream(path, user=user)
            return await anext(chunks, b""), chunks

        first, chunks = await guest.or_as_root(begin)
        request.state.exit_stack.push_async_callback(chunks.aclose)
        return streamed(request, _joined(first, chunks), DOWNLOAD)

    async def _upload(self, request: Request) -> Response:
        guest, path = await self._guest(request, "write"), query_of(request, "path")
        headers, written = request.headers, []
        metadata = {
            name[len(_METADATA) :]: value for name, value in headers.items() if name.startswith(_METADATA)
        }
        if (kind := headers.get("content-type", "")).lower().startswith("multipart/"):
            async for name, content in Form(content_of(request), kind).files():
                written.append(await _write(guest, path or name, content, metadata))
        else:
            written.append(await _write(guest, path, content_of(request), metadata))
        return respond(written)

    async def _guest(self, request: Request, operation: str) -> GuestUser:
        user = query_of(request, "username")
        if not (signature := query_of(request, "signature")):
            return await self._auth.by_token(request, Scope.FILES, user)
        if not (path := query_of(request, "path")) and operation == "read":
            raise E2bError(400, "path: is required")
        expiry = number_in(request, "signature_expiration")
        before, after = f"{path}:{operation}:{user}:", "" if expiry is None else f":{expiry}"
        sandbox_id, key_id = await self._signers.find(signature, before, after)
        if expiry is not None and expiry < time.time():
            raise E2bError(401, "signature is already expired")
        holder = await self._auth.admit(request, await self._auth.hub.keys.holder_by_id(key_id), Scope.FILES)
        return await (await self._auth.sandboxes.guest(holder, sandbox_id, user)).with_account()


async def _joined(first: bytes, rest: AsyncIterator[bytes]) -> Any:
    yield first
    async for chunk in rest:
        yield chunk


async def _write(
    guest: GuestUser, given: str, content: AsyncIterator[bytes], metadata: dict[str, str]
) -> object:
    if not given:
        raise E2bError(400, "path: is required")
    path, start, whole = guest.path(given), bytearray(), True
    async for chunk in content:
        start += chunk
        if len(start) > _RETRIED_BYTES:
            whole = False
            break

    async def write(user: str | None) -> models.Upload:
        data = bytes(start) if whole else _joined(bytes(start), content)
        upload = await guest.box.files.write(path, data, user=user)
        if user != guest.user:
            await guest.give(upload.path)
        return upload

    if whole:
        upload = await guest.or_as_root(write)
    else:  # it cannot be sent twice
        user = guest.user
        with suppress(errors.ForbiddenError):
            asked = await guest.box.run(["/bin/sh", "-c", _WRITABLE, "sh", path], user=user)
            user = user if asked.exit_code == 0 else "root"
        upload = await write(user)
    written = {"name": posixpath.basename(upload.path), "type": "file", "path": upload.path}
    if not metadata:
        return written  # E2B's older SDKs refuse a field that they do not know
    await set_metadata(guest, upload.path, metadata)
    return written | {"metadata": metadata}
