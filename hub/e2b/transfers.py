"""E2B's `/files` route: downloads and uploads, with an access token or by a signed URL."""

import asyncio
import base64
import hashlib
import hmac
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
from traforetto.hub.e2b.uploading import Form, content_of
from traforetto.hub.e2b.web import DOWNLOAD, E2bAuth, number_in, query_of, respond, streamed

_RETRIED_BYTES = 256 * limits.KIB
_METADATA = "x-metadata-"
_WRITABLE = '[ ! -e "$1" ] || [ -w "$1" ] || exit; d=$(dirname "$1"); mkdir -p "$d" && [ -w "$d" ]'
_RELOAD_SECONDS = 0.25
_REST_PER_LOAD = 4  # strangers can cause loads, so those take at most a fifth of the time
_MAX_WAITING = 256

Signer = tuple[str, str]  # a sandbox's id, and a key's


class Signers:
    """Finds the sandbox and the API key behind a signed URL. It names neither, so each access token is tried.

    The tokens are loaded again after a miss. Strangers can ask, so they take turns.
    """

    def __init__(self, auth: E2bAuth) -> None:
        self._auth = auth
        self._lock = asyncio.Lock()
        self._waiting = 0
        self._loaded_at = self._next_load_at = 0.0
        self._tokens: list[tuple[str, Signer]] = []

    async def find(self, signature: str, before: str, after: str) -> Signer:
        """Find who signed a URL. `before` and `after` are the signed text on each side of the token."""

        def search() -> Signer | None:
            for token, signer in self._tokens:
                digest = hashlib.sha256(f"{before}{token}{after}".encode()).digest()
                if hmac.compare_digest(b"v1_" + base64.b64encode(digest).rstrip(b"="), signature.encode()):
                    return signer
            return None

        if len(before) > 2 * limits.MAX_PATH_CHARS:
            raise E2bError(429, "this signed URL is too long")
        if self._waiting >= _MAX_WAITING:
            raise E2bError(429, "too many signed URLs are being checked")
        asked_at, self._waiting = time.monotonic(), self._waiting + 1
        try:
            async with self._lock:
                found = await asyncio.to_thread(search)
                if found is None and self._loaded_at < asked_at:
                    await self._reload()
                    found = await asyncio.to_thread(search)
        finally:
            self._waiting -= 1
        if found is None:
            raise E2bError(401, "invalid signature")
        return found

    async def _reload(self) -> None:
        await asyncio.sleep(self._next_load_at - time.monotonic())
        began = time.monotonic()
        self._next_load_at = began + _RELOAD_SECONDS
        records, issue = await self._auth.sandboxes.store.all(), self._auth.tokens.issue
        signers = ((record.sandbox_id, key_id) for record in records for key_id in record.key_ids)
        tokens = ((issue("access", key_id, box_id), (box_id, key_id)) for box_id, key_id in signers)
        self._tokens = await asyncio.to_thread(list, tokens)
        self._loaded_at, now = began, time.monotonic()
        self._next_load_at = max(self._next_load_at, now + _REST_PER_LOAD * (now - began))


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
