"""Finds the sandbox and the API key behind one of E2B's signed file URLs. It names neither, so each token is tried."""

import asyncio
import base64
import hashlib
import hmac
import time

from traforetto.common.api import limits
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.e2b.web import E2bAuth

_RELOAD_SECONDS = 0.25
_REST_PER_LOAD = 4  # strangers can cause loads, so those take at most a fifth of the time
_MAX_WAITING = 256

Signer = tuple[str, str]  # a sandbox's id, and a key's


class Signers:
    """The access tokens of all sandboxes, loaded again after a miss. Strangers can ask, so they take turns."""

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
