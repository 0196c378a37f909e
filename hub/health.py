"""Watching what the hub depends on, so that asking for its health costs nothing."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

import httpx
import sqlalchemy as sa
import structlog

from traforetto.common.errors import ApiError
from traforetto.common.public_routes import Status
from traforetto.common.telemetry import Labels
from traforetto.hub.context import Hub

log = structlog.get_logger()


class HealthWatch:
    def __init__(self, hub: Hub, http: httpx.AsyncClient) -> None:
        self._hub = hub
        self._http = http
        self._controller_fault: str | None = "it has not been asked yet"

    def components(self) -> dict[str, Status]:
        return {
            "api": "ok",
            "database": "ok" if self._hub.database.reachable else "down",
            "controller": "degraded" if self._controller_fault else "ok",
        }

    def up(self, component: str) -> list[tuple[float, Labels]]:
        return [(int(self.components()[component] == "ok"), {})]

    def start(self) -> None:
        for check in (self._check_database, self._check_controller):
            self._hub.tasks.spawn(self._repeat(check))

    async def _repeat(self, check: Callable[[], Awaitable[None]]) -> None:
        while True:
            await check()
            await asyncio.sleep(self._hub.settings.heartbeat_seconds)

    async def _check_database(self) -> None:
        with suppress(ApiError):
            await self._hub.database.run(lambda connection: connection.scalar(sa.select(1)))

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
