"""Puts apps, functions, accounts and repositories together."""

import asyncio

from starlette.types import ASGIApp

from traforetto.common.auth.authenticator import Authenticator
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.hub.accounts.admin import AccountAdmin
from traforetto.hub.accounts.identify import HubAuthenticator
from traforetto.hub.accounts.own import OwnAccount, SessionRoutes
from traforetto.hub.accounts.passwords import Passwords
from traforetto.hub.accounts.sessions import Sessions
from traforetto.hub.apps.addresses import Addresses
from traforetto.hub.apps.admin import AppAdmin
from traforetto.hub.apps.directory import AppDirectory
from traforetto.hub.apps.kv import KvStore
from traforetto.hub.apps.triggers import TriggerAdmin
from traforetto.hub.context import Hub
from traforetto.hub.functions.admin import FunctionAdmin, FunctionRoutes
from traforetto.hub.functions.dispatcher import Dispatcher
from traforetto.hub.functions.invoker import Invoker
from traforetto.hub.functions.site import Sites
from traforetto.hub.repositories.following import RepositoryFollowers
from traforetto.hub.repositories.routes import RepositoryAdmin, Webhook


class Hosting:
    def __init__(self, hub: Hub, auth: Authenticator, telemetry: Telemetry) -> None:
        directory, addresses, wake = AppDirectory(hub), Addresses(hub.settings), asyncio.Event()
        passwords, sessions = Passwords(hub.database), Sessions(hub.secret)
        invoker = Invoker(hub, KvStore(hub.database, wake.set), telemetry)
        functions = FunctionAdmin(hub, directory, invoker)
        self.identify = HubAuthenticator(hub, auth, sessions)
        following = RepositoryFollowers(hub)
        self._loops = {
            "triggers": Dispatcher(hub, directory, invoker, wake).run,
            "runs": invoker.runs.keep_writing,
            "repositories": following.run,
        }
        repositories = RepositoryAdmin(hub, following)
        self.handlers = [
            FunctionRoutes(functions, directory, invoker),
            SessionRoutes(hub, directory, passwords, sessions),
            Webhook(hub, repositories),
        ]
        self.services = [
            AppAdmin(hub, directory, addresses),
            functions,
            TriggerAdmin(hub.database, directory),
            AccountAdmin(hub, directory, passwords),
            OwnAccount(hub, directory, passwords),
            repositories,
        ]
        self._hub, self._directory, self._addresses, self._invoker = hub, directory, addresses, invoker

    def start(self) -> None:
        for name, run in self._loops.items():
            self._hub.tasks.keep_running(name, run)

    def ahead_of(self, others: ASGIApp) -> ASGIApp:
        return Sites(self._hub, self._directory, self._addresses, self._invoker, others)

    async def close(self) -> None:
        await self._invoker.runs.flush()
        await self._invoker.scaler.close()
