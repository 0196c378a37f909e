"""Previews: secret URLs that each open one port of one sandbox, for whoever knows them."""

import asyncio
import base64
import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from weakref import WeakValueDictionary

from traforetto.common.api import models
from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import new_id
from traforetto.worker.preview_site import SECRET_CHARS, PreviewSite
from traforetto.worker.sandboxes.sandbox import Sandbox
from traforetto.worker.storage.sandbox_records import PreviewRecord

MAX_PREVIEWS = 32


def preview_not_found() -> ApiError:
    return ApiError(
        "preview_not_found", "no such preview: it has expired, was revoked, or its sandbox is gone"
    )


class Previews:
    def __init__(self, site: PreviewSite | None) -> None:
        self.site = site
        self._sandboxes: WeakValueDictionary[str, Sandbox] = WeakValueDictionary()  # by each preview's secret
        self._revoked: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    def adopt(self, sandboxes: Iterable[Sandbox]) -> None:
        self._sandboxes.update(
            {one.secret: sandbox for sandbox in sandboxes for one in sandbox.record.previews}
        )

    def create(self, sandbox: Sandbox, request: models.PreviewRequest) -> models.Preview:
        if self.site is None:
            raise ApiError(
                "unsupported", "this worker has no domain for previews; its operator can set preview_url"
            )
        if len(others := _live(sandbox)) >= MAX_PREVIEWS:
            raise ApiError("too_many_previews", f"this sandbox has {MAX_PREVIEWS} previews; revoke one")
        seconds = request.ttl_seconds
        preview = PreviewRecord(
            preview_id=new_id("pre"),
            secret=base64.b32encode(os.urandom(20)).decode().lower()[:SECRET_CHARS],
            port=request.port,
            expires_at=None if seconds is None else datetime.now(UTC) + timedelta(seconds=seconds),
        )
        self._store(sandbox, [*others, preview])
        return _describe(self.site, sandbox, preview)

    def of(self, sandbox: Sandbox) -> list[models.Preview]:
        return [_describe(self.site, sandbox, preview) for preview in _live(sandbox)] if self.site else []

    def revoke(self, sandbox: Sandbox, preview_id: str) -> None:
        live = _live(sandbox)
        if len(others := [preview for preview in live if preview.preview_id != preview_id]) == len(live):
            raise preview_not_found()
        self._store(sandbox, others)

    def find(self, secret: str) -> tuple[Sandbox, PreviewRecord]:
        if (sandbox := self._sandboxes.get(secret)) is not None and not sandbox.gone:
            for preview in _live(sandbox):
                if preview.secret == secret:
                    return sandbox, preview
        raise preview_not_found()

    async def outlast(self, preview: PreviewRecord) -> None:
        """Wait until the preview is revoked or expires, and then raise."""
        revoked = self._revoked.setdefault(preview.secret, asyncio.Event())
        seconds = (preview.expires_at - datetime.now(UTC)).total_seconds() if preview.expires_at else None
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                if preview.secret in self._sandboxes:
                    await revoked.wait()
        raise preview_not_found()

    def _store(self, sandbox: Sandbox, previews: list[PreviewRecord]) -> None:
        dropped = {one.secret for one in sandbox.record.previews} - {one.secret for one in previews}
        sandbox.commit(previews=previews)
        self.adopt([sandbox])
        for secret in dropped:
            del self._sandboxes[secret]
            if (revoked := self._revoked.get(secret)) is not None:
                revoked.set()


def _live(sandbox: Sandbox) -> list[PreviewRecord]:
    now = datetime.now(UTC)
    return [one for one in sandbox.record.previews if one.expires_at is None or one.expires_at > now]


def _describe(site: PreviewSite, sandbox: Sandbox, preview: PreviewRecord) -> models.Preview:
    lease_end = sandbox.record.kept_until or sandbox.record.expires_at
    return models.Preview(
        preview_id=preview.preview_id,
        port=preview.port,
        url=site.url_for(preview.secret),
        expires_at=min(preview.expires_at or lease_end, lease_end),
    )
