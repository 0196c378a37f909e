"""Checks the database and the controller in the background, so that `/health` only reads the results."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import httpx
import sqlalchemy as sa
import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.http.public_routes import Status
from traforetto.common.telemetry.instruments import Labels
from traforetto.hub.apps.directory import secret_context
from traforetto.hub.context import Hub
from traforetto.hub.tables import app_secrets, repositories
from traforetto.hub.vault import RECOVERY_ADVICE

log = structlog.get_logger()


class HealthWatch:
    def __init__(self, hub: Hub, http: httpx.AsyncClient) -> None:
        self._hub = hub
        self._http = http
        self._controller_fault: str | None = "it has not been asked yet"
        self._has_unreadable_secrets = hub.vault.is_missing_keys  # until they have been counted
        self._unreadable_count = 0
        for name in ("database", "controller"):
            description = f"1 while the hub can use the {name}, else 0"
            hub.telemetry.gauge(f"hub.{name}.up", description, partial(self._up, name))

    def components(self) -> dict[str, Status]:
        return {
            "api": "ok",
            "database": "ok" if self._hub.database.writable else "down",
            "secrets": "degraded" if self._has_unreadable_secrets else "ok",
            "controller": "degraded" if self._controller_fault else "ok",
        }

    def _up(self, component: str) -> list[tuple[float, Labels]]:
        return [(int(self.components()[component] == "ok"), {})]

    def start(self) -> None:
        checks = {"database_check": self._check_database, "controller_check": self._check_controller}
        for name, check in checks.items():
            self._hub.tasks.keep_running(name, partial(self._repeat, check))

    async def _repeat(self, check: Callable[[], Awaitable[None]]) -> None:
        while True:
            await check()
            await asyncio.sleep(self._hub.settings.heartbeat_seconds)

    async def _check_database(self) -> None:
        with suppress(ApiError):
            await self._hub.database.check_writing()
            if self._has_unreadable_secrets:
                count = await self._hub.database.run(self._count_unreadable_secrets)
                if count and count != self._unreadable_count:
                    reason = f"they were stored under a JWT secret that this hub lacks; {RECOVERY_ADVICE}"
                    log.error("secrets_unreadable", count=count, reason=reason)
                self._has_unreadable_secrets, self._unreadable_count = bool(count), count

    def _count_unreadable_secrets(self, connection: sa.Connection) -> int:
        secrets = connection.execute(app_secrets.select())
        stored = [(row.sealed, secret_context(row.app_id, row.name)) for row in secrets]
        stored += [(row.sealed, row.repository_id) for row in connection.execute(repositories.select())]
        return sum(not self._hub.vault.can_open(sealed, context) for sealed, context in stored)

    async def _check_controller(self) -> None:
        fault = await self._ask_controller()
        if fault and fault != self._controller_fault:
            log.warning("controller_unusable", url=self._hub.settings.controller, reason=fault)
        self._controller_fault = fault

    async def _ask_controller(self) -> str | None:
        try:
            mode = (await self._http.get(f"{self._hub.settings.controller}/health")).json()["auth_mode"]
        except httpx.HTTPError as error:
            return str(error) or "it timed out"
        except (ValueError, LookupError, TypeError):
            return "it does not answer as a controller does"
        if (mode == "production") != self._hub.production:
            return f"it is in {mode} mode and this hub is not; give both the same JWT secret, or neither"
        return None
