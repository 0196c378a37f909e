"""`Hub`: the settings, database, clients and stores that all parts of the hub share."""

from dataclasses import dataclass, field

from traforetto.common.tasks import Tasks
from traforetto.common.telemetry.instruments import Telemetry
from traforetto.hub.accounts.passwords import Passwords
from traforetto.hub.accounts.sessions import Sessions
from traforetto.hub.apps.addresses import Addresses
from traforetto.hub.apps.directory import AppDirectory
from traforetto.hub.database import Database
from traforetto.hub.fleet import FleetClients
from traforetto.hub.keys import Keys
from traforetto.hub.settings import HubSettings
from traforetto.hub.vault import Vault


@dataclass(eq=False)
class Hub:
    settings: HubSettings
    database: Database
    tasks: Tasks
    telemetry: Telemetry
    secret: bytes = field(repr=False)  # kept in the database, and so the same for all hubs on it
    production: bool
    vault: Vault

    def __post_init__(self) -> None:
        self.keys = Keys(self.database, self.tasks, self.secret, self.production)
        self.fleet = FleetClients(self.settings)
        self.directory = AppDirectory(self.database, self.vault)
        self.addresses = Addresses(self.settings)
        self.passwords = Passwords(self.database)
        self.sessions = Sessions(self.secret)


class HubHandlers:
    """The base of classes whose methods serve the operations of the same names."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
