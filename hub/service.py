"""Assembles the hub and runs it, for `traforetto hub` and `traforetto dev`."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import structlog
from starlette.types import ASGIApp

from traforetto.common.api.operation import Operation
from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.auth.callers import Scope
from traforetto.common.auth.origins import OriginGuard
from traforetto.common.fairness.budgets import Budgets
from traforetto.common.http.edge import build_app
from traforetto.common.http.gate import Gate
from traforetto.common.http.public_routes import PublicRoutes
from traforetto.common.http.routing import Identify, Router
from traforetto.common.http.serving.server import fleet_client, raise_open_file_limit, serving, url_of
from traforetto.common.http.web.routes import redirect, site_routes
from traforetto.common.tasks import Tasks
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.hub.accounts.admin import AccountAdmin, make_first_owner
from traforetto.hub.accounts.identify import HubAuthenticator
from traforetto.hub.accounts.own import OwnAccount, SessionRoutes
from traforetto.hub.accounts.permissions import ACCOUNT_SCOPES, HubScope
from traforetto.hub.apps.admin import AppAdmin
from traforetto.hub.apps.triggers import TriggerAdmin
from traforetto.hub.context import Hub
from traforetto.hub.database import opened_database
from traforetto.hub.e2b.gateway import E2bGateway
from traforetto.hub.functions.admin import FunctionAdmin, FunctionRoutes
from traforetto.hub.functions.dispatcher import Dispatcher
from traforetto.hub.functions.invoker import Invoker
from traforetto.hub.functions.site import Sites
from traforetto.hub.health import HealthWatch
from traforetto.hub.operations import OPERATIONS
from traforetto.hub.repositories.following import RepositoryFollowers
from traforetto.hub.repositories.routes import RepositoryAdmin, Webhook
from traforetto.hub.routes import HubRoutes, KeyAdmin
from traforetto.hub.settings import HubSettings
from traforetto.hub.tables import secrets
from traforetto.hub.vault import open_vault

log = structlog.get_logger()


@asynccontextmanager
async def running_hub(settings: HubSettings, listener: socket.socket) -> AsyncIterator[str]:
    """Serve for as long as the block runs, and yield the hub's URL."""
    raise_open_file_limit()
    auth, first_owner = Authenticator(settings), settings.first_owner()
    telemetry = Telemetry("hub", auth.mode)

    async with AsyncExitStack() as stack:
        stack.push_async_callback(asyncio.to_thread, telemetry.close)
        database = await stack.enter_async_context(opened_database(settings))
        to_controller = await stack.enter_async_context(fleet_client(settings, timeout_seconds=5))
        tasks = Tasks()
        stack.push_async_callback(tasks.close)
        [row] = await database.rows(secrets.select().filter_by(name="hub"))
        secret = bytes(row.value)
        vault = await database.run(lambda db: open_vault(db, auth.secrets, secret, settings.state_dir))
        hub = Hub(settings, database, tasks, telemetry, secret, auth.production, vault)
        if first_owner is not None:
            await make_first_owner(hub, first_owner)
        health, followers = HealthWatch(hub, to_controller), RepositoryFollowers(hub)
        invoker = Invoker(hub)
        stack.push_async_callback(invoker.scaler.close)
        stack.push_async_callback(invoker.runs.flush)
        # A request is offered to the apps' hosts, then to E2B's gateway, and last to the hub's own routes.
        gateway = E2bGateway(hub, _own_app(hub, auth, health, invoker, followers))
        await stack.enter_async_context(serving(Sites(hub, invoker, gateway), listener, settings))
        health.start()
        tasks.keep_running("e2b_timeouts", gateway.run)
        tasks.keep_running("triggers", Dispatcher(hub, invoker).run)
        tasks.keep_running("runs", invoker.runs.keep_writing)
        tasks.keep_running("repositories", followers.run)
        url = url_of(settings, settings.host, listener.getsockname()[1])
        if not auth.production:
            log.warning("development_mode", detail="no JWT secret is set: the hub takes any API key")
        log.info("hub_started", url=url)
        yield url


def _own_app(
    hub: Hub, auth: Authenticator, health: HealthWatch, invoker: Invoker, followers: RepositoryFollowers
) -> ASGIApp:
    routes, repositories = HubRoutes(hub), RepositoryAdmin(hub, followers)
    identify = HubAuthenticator(hub, auth)
    identifiers: dict[str, Identify] = dict.fromkeys((*ACCOUNT_SCOPES, Scope.OPERATE), identify)
    router = Router(auth, Gate(Budgets()), identifiers | {HubScope.TRADE: routes.key_holder})
    handlers = [
        routes,
        FunctionRoutes(hub, invoker),
        SessionRoutes(hub),
        Webhook(hub, repositories),
        PublicRoutes(auth, hub.telemetry, health.components),
    ]
    services = [cls(hub) for cls in (KeyAdmin, AppAdmin, TriggerAdmin, AccountAdmin, OwnAccount)]
    guard = None if auth.production else OriginGuard(hub.settings.host, hub.settings.allowed_origins)
    served = router.routes(OPERATIONS, handlers, [*services, FunctionAdmin(hub, invoker), repositories])
    home = Operation("get_home", Scope.PUBLIC, "GET", "/", "Go to the pages")
    served += router.bind(home, partial(redirect, "ui"))
    served += site_routes(router, "ui", "traforetto.hub.pages", connect_to="'self'")
    return build_app(served, hub.telemetry, guard)
