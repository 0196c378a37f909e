"""The routes that register Git repositories for the hub to follow, and the webhook for their pushes."""

import hmac
import json
import os
import time
from typing import Any

import sqlalchemy as sa
import structlog
from starlette.requests import Request
from starlette.responses import Response

from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import MIB
from traforetto.common.http.gate import Call
from traforetto.common.http.requests import limited_chunks
from traforetto.common.http.responses import no_content
from traforetto.hub.context import Hub
from traforetto.hub.errors import HubError
from traforetto.hub.operations import REPOSITORIES
from traforetto.hub.repositories.following import RepositoryFollowers
from traforetto.hub.repositories.models import NewRepository, Repository, RepositoryList, RepositoryRequest
from traforetto.hub.tables import repositories
from traforetto.reconciler.source import GitSource
from traforetto.reconciler.status import Status

log = structlog.get_logger()
_MAX_PUSH_BYTES = 25 * MIB  # as GitHub's


class RepositoryAdmin:
    def __init__(self, hub: Hub, following: RepositoryFollowers) -> None:
        self._hub = hub
        self._following = following

    async def create_repository(self, call: Call, wanted: RepositoryRequest) -> NewRepository:
        source, repo_id, vault = GitSource.parse(wanted.url, wanted.branch), new_id("repo"), self._hub.vault
        webhook_secret = wanted.webhook_secret or os.urandom(32).hex()
        insert = repositories.insert().values(
            repository_id=repo_id,
            name=wanted.name,
            owner=source.owner(f"hub {wanted.client_id}"),
            url=source.url,
            branch=source.branch,
            client_id=wanted.client_id,
            interval_seconds=wanted.interval_seconds,
            secret_names=" ".join(sorted(wanted.secrets)),
            sealed=vault.seal(json.dumps({"url": wanted.url, "secrets": wanted.secrets}), repo_id),
            sealed_webhook_secret=vault.seal(webhook_secret, f"{repo_id} webhook"),
            created_at=time.time(),
            wakes=0,
            held_until=0,
        )
        try:
            row = await self._one(insert.returning(repositories))
        except sa.exc.IntegrityError:
            message = (
                "a repository has this name, or follows this branch for this client; remove that one first"
            )
            raise HubError("repository_exists", message) from None
        log.info("repository_created", repository=wanted.name, url=source.url, by=call.caller.client_id)
        self._following.nudge()
        return NewRepository(**dict(_described(row)), webhook_secret=webhook_secret)

    async def list_repositories(self, call: Call) -> RepositoryList:
        rows = await self._hub.database.rows(repositories.select())
        return RepositoryList(repositories=sorted(map(_described, rows), key=lambda one: one.name))

    async def get_repository(self, call: Call) -> Repository:
        return _described(await self._one(repositories.select().where(_named_in(call))))

    async def delete_repository(self, call: Call) -> None:
        row = await self._one(repositories.delete().where(_named_in(call)).returning(repositories.c.name))
        log.info("repository_deleted", repository=row.name, by=call.caller.client_id)
        self._following.nudge()

    async def sync_repository(self, call: Call) -> None:
        """Wake its reconciler by way of the database, since another hub may be the one that follows it."""
        wake = repositories.update().where(_named_in(call)).values(wakes=repositories.c.wakes + 1)
        await self._one(wake.returning(repositories.c.name))
        self._following.nudge()

    async def _one(self, statement: sa.Executable) -> sa.Row[Any]:
        if (row := await self._hub.database.first(statement)) is None:
            raise HubError(
                "repository_not_found", f"no repository has this name; GET {REPOSITORIES} lists them"
            )
        return row


class Webhook:
    def __init__(self, hub: Hub, admin: RepositoryAdmin) -> None:
        self._hub = hub
        self._admin = admin

    async def hear_push(self, request: Request, call: Call) -> Response:
        """Check a push's signature, and sync. An unknown name fails alike, so that names cannot be guessed."""
        given = request.headers.get("x-hub-signature-256", "").strip().lower()
        error = HubError(
            "invalid_signature",
            "X-Hub-Signature-256 must be sha256= and the hex HMAC of the body, under this repository's webhook secret",
        )
        if not given.startswith("sha256="):
            raise error
        row = await self._hub.database.first(repositories.select().where(_named_in(call)))
        secret = os.urandom(32)
        if row is not None:
            secret = self._hub.vault.open(row.sealed_webhook_secret, f"{row.repository_id} webhook").encode()
        signature = hmac.new(secret, digestmod="sha256")
        async for chunk in limited_chunks(request, _MAX_PUSH_BYTES):
            signature.update(chunk)
        if not hmac.compare_digest(given.encode(), f"sha256={signature.hexdigest()}".encode()):
            raise error
        await self._admin.sync_repository(call)
        return no_content()


def _named_in(call: Call) -> sa.ColumnElement[bool]:
    name = call.path["repository"]
    return repositories.c.name == name if name.isprintable() else sa.false()  # PostgreSQL takes no NUL


def _described(row: sa.Row[Any]) -> Repository:
    status = row.status and Status.model_validate_json(row.status)
    derived = {"secrets": row.secret_names.split(), "webhook_path": f"{REPOSITORIES}/{row.name}/webhook"}
    return Repository.model_validate(row._asdict() | derived | {"status": status})
