"""Assembles the hub and runs it, for `traforetto hub` and `traforetto dev`."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

import sqlalchemy as sa
import structlog
from starlette.types import ASGIApp, Receive, Send
from starlette.types import Scope as AsgiScope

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
from traforetto.hub import tables
from traforetto.hub.accounts.admin import AccountAdmin, make_first_owner
from traforetto.hub.accounts.identify import HubAuthenticator
from traforetto.hub.accounts.own import OwnAccount, SessionRoutes
from traforetto.hub.accounts.passwords import Passwords
from traforetto.hub.accounts.permissions import ACCOUNT_SCOPES, HubScope
from traforetto.hub.accounts.sessions import Sessions
from traforetto.hub.apps.addresses import Addresses
from traforetto.hub.apps.admin import AppAdmin
from traforetto.hub.apps.directory import AppDirectory
from traforetto.hub.apps.kv import KvStore
from traforetto.hub.apps.triggers import TriggerAdmin
from traforetto.hub.context import Hub
from traforetto.hub.database import opened_database
from traforetto.hub.e2b.gateway import E2bGateway
from traforetto.hub.fleet import FleetClients
from traforetto.hub.functions.admin import FunctionAdmin, FunctionRoutes
from traforetto.hub.functions.dispatcher import Dispatcher
from traforetto.hub.functions.invoker import Invoker
from traforetto.hub.functions.site import Sites
from traforetto.hub.health import HealthWatch
from traforetto.hub.keys import Keys
from traforetto.hub.operations import OPERATIONS
from traforetto.hub.repositories.following import RepositoryFollowers
from traforetto.hub.repositories.routes import RepositoryAdmin, Webhook
from traforetto.hub.routes import HubRoutes, KeyAdmin
from traforetto.hub.settings import HubSettings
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
        secret = await database.run(_shared_secret)
        keys = Keys(database, tasks, secret, auth.production)
        vault = await database.run(
            partial(open_vault, jwt_secrets=auth.secrets, hub_secret=secret, state_dir=settings.state_dir)
        )
        hub = Hub(settings, database, keys, FleetClients(settings), tasks, secret, auth.production, vault)
        if first_owner is not None:
            await make_first_owner(hub, first_owner)
        health, gateway = HealthWatch(hub, to_controller, telemetry), E2bGateway(hub, telemetry)
        directory, addresses, has_events = AppDirectory(hub), Addresses(settings), asyncio.Event()
        invoker, followers = (
            Invoker(hub, KvStore(database, has_events.set), telemetry),
            RepositoryFollowers(hub),
        )
        stack.push_async_callback(invoker.scaler.close)
        stack.push_async_callback(invoker.runs.flush)
        own = _own_app(hub, auth, telemetry, health, directory, addresses, invoker, followers)
        # A request is offered to the apps' hosts, then to E2B's gateway, and last to the hub's own routes.
        app = Sites(hub, directory, addresses, invoker, _gateway_first(gateway, own))
        await stack.enter_async_context(serving(app, listener, settings))
        health.start()
        tasks.keep_running("e2b_timeouts", gateway.run)
        tasks.keep_running("triggers", Dispatcher(hub, directory, invoker, has_events).run)
        tasks.keep_running("runs", invoker.runs.keep_writing)
        tasks.keep_running("repositories", followers.run)
        url = url_of(settings, settings.host, listener.getsockname()[1])
        if not auth.production:
            log.warning("development_mode", detail="no JWT secret is set: the hub takes any API key")
        log.info("hub_started", url=url)
        yield url


def _shared_secret(connection: sa.Connection) -> bytes:
    query = sa.select(tables.secrets.c.value).where(tables.secrets.c.name == "hub")
    return bytes(connection.execute(query).scalar_one())


def _own_app(
    hub: Hub,
    auth: Authenticator,
    telemetry: Telemetry,
    health: HealthWatch,
    directory: AppDirectory,
    addresses: Addresses,
    invoker: Invoker,
    followers: RepositoryFollowers,
) -> ASGIApp:
    passwords, sessions = Passwords(hub.database), Sessions(hub.secret)
    routes, repositories = HubRoutes(hub, telemetry), RepositoryAdmin(hub, followers)
    identify = HubAuthenticator(hub, auth, sessions)
    identifiers: dict[str, Identify] = dict.fromkeys((*ACCOUNT_SCOPES, Scope.OPERATE), identify)
    router = Router(auth, Gate(Budgets()), identifiers | {HubScope.TRADE: routes.key_holder})
    handlers = [
        routes,
        FunctionRoutes(directory, invoker),
        SessionRoutes(hub, directory, passwords, sessions),
        Webhook(hub, repositories),
        PublicRoutes(auth, telemetry, health.components),
    ]
    services = [
        KeyAdmin(hub),
        AppAdmin(hub, directory, addresses),
        FunctionAdmin(hub, directory, invoker),
        TriggerAdmin(hub.database, directory),
        AccountAdmin(hub, directory, passwords),
        OwnAccount(hub, directory, passwords),
        repositories,
    ]
    guard = None if auth.production else OriginGuard(hub.settings.host, hub.settings.allowed_origins)
    served = router.routes(OPERATIONS, handlers, services)
    home = Operation("get_home", Scope.PUBLIC, "GET", "/", "Go to the pages")
    served += router.bind(home, partial(redirect, "ui"))
    served += site_routes(router, "ui", "traforetto.hub.pages", connect_to="'self'")
    return build_app(served, telemetry, guard)


def _gateway_first(gateway: E2bGateway, own: ASGIApp) -> ASGIApp:
    async def app(scope: AsgiScope, receive: Receive, send: Send) -> None:
        await (gateway if gateway.takes(scope) else own)(scope, receive, send)

    return app
