"""Tells the controller what each client keeps here. Since that can be much, it says only whose has changed."""

import sqlite3
from contextlib import suppress

from traforetto.common.fleet import Heartbeat, HeartbeatReply
from traforetto.common.holdings import Holdings, Stores
from traforetto.worker.supply.supply import Supply


class HoldingsReporter:
    def __init__(self, supply: Supply) -> None:
        self._supply = supply
        self._all = True
        self._unconfirmed: set[str] = set()

    def fill(self, report: Heartbeat) -> None:
        saved, volumes, changed = self._supply.saved, self._supply.volumes, self._supply.changed_holdings
        self._unconfirmed |= changed
        changed.clear()
        report.stores = Stores(
            registry=saved.sharing is not None, volumes=volumes.store.id, shared_volumes=volumes.store.shared
        )
        report.all_holdings = self._all
        report.holdings = {
            client: Holdings(
                images=saved.reports(client),
                image_bytes=saved.quota_bytes(client),
                volumes=volumes.reports(client),
            )
            for client in ({*saved.clients, *volumes.clients} if self._all else self._unconfirmed)
        }

    def heard(self, reply: HeartbeatReply) -> bool:
        """Whether the controller needs another report at once."""
        self._unconfirmed.clear()
        self._all = reply.wants_all_holdings
        with suppress(sqlite3.Error):  # it is told again
            self._supply.saved.obey(reply.superseded_images, reply.deleted_images)
        return self._all
