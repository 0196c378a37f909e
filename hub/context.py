"""`Hub`: the settings, database and clients that all parts of the hub share."""

from dataclasses import dataclass, field

from traforetto.common.tasks import Tasks
from traforetto.hub.database import Database
from traforetto.hub.fleet import FleetClients
from traforetto.hub.keys import Keys
from traforetto.hub.settings import HubSettings
from traforetto.hub.vault import Vault


@dataclass(frozen=True)
class Hub:
    settings: HubSettings
    database: Database
    keys: Keys
    fleet: FleetClients
    tasks: Tasks
    secret: bytes = field(repr=False)  # kept in the database, and so the same for all hubs on it
    production: bool
    vault: Vault
