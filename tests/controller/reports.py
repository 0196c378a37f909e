"""A controller's state with no server around it, and workers that are nothing but their reports."""

from itertools import count

from traforetto.common.protocol.capacity import Usage, usage_of
from traforetto.common.protocol.heartbeats import (
    PROTOCOL_VERSION,
    DiskReport,
    Heartbeat,
    Offer,
    SandboxReport,
)
from traforetto.common.protocol.inventories import Stores
from traforetto.common.protocol.pools import HISTORY_HALF_LIVES, PoolKey, PoolReport
from traforetto.common.protocol.roster import RosterReport
from traforetto.controller.config import LiveConfig
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerRegistry
from traforetto.controller.settings import ControllerSettings
from traforetto.warmup.demand import SECONDS_COUNTED
from traforetto.warmup.history import seconds_counted

HOST = PoolKey("container", "host", 1)


def fleet_with(settled_at=0, **settings):
    config = LiveConfig(lambda: ControllerSettings(default_virtualization="container", **settings))
    return Fleet(config, WorkerRegistry(2, 300, [], settled_at))


def offer(**changes):
    usual = {"default_image": "host", "enforces_network": True, "allowed_images": ["*"], "mib_per_cpu": 512}
    return Offer(**usual | changes)


def pool(key=HOST, demand=0, demand_by_client=None, over_seconds=0, **fields):
    """`demand` is alice's. Unless a history is given, it is that of steady creates for `over_seconds`."""
    by_client = demand_by_client or ({"alice": demand} if demand else {})
    history = {
        client_id: [
            weight / SECONDS_COUNTED * seconds_counted(life, over_seconds) for life in HISTORY_HALF_LIVES
        ]
        for client_id, weight in by_client.items()
    }
    return PoolReport(key=key, demand_by_client=by_client, **{"history": history} | fields)


class Reporter:
    def __init__(self, fleet, hostname, cores=8, now=0, **fields):
        self.fleet = fleet
        self.fields = {
            "protocol": PROTOCOL_VERSION,
            "hostname": hostname,
            "url": "http://127.0.0.1:1",
            "instance_id": hostname,
            "boot_id": "first",
            "ticket_salt": "00" * 16,
            "auth_mode": "development",
            "total": Usage(cores, cores * 512, cores),
            "leased": Usage(),
            "allocated": Usage(),
            "offers": {"container": offer()},
            "sandboxes": [],
            "disk": DiskReport(total_mib=1000, used_mib=0),
            "stores": Stores(),
            "all_inventories": True,
            "roster": RosterReport(digest="0", durable_digest="0", kept_up=False),
        }
        self._sequence = count(1)
        self.report(now, **fields)

    def report(self, now=0, settled=(), sequence=None, **changes):
        """The changes last."""
        self.fields |= changes
        sequence = sequence or next(self._sequence)
        report = Heartbeat(**self.fields, sequence=sequence, clock=now, settled=settled)
        self.entry = self.fleet.heartbeat(report, now)

    def targets(self, now=0, **changes):
        self.report(now, **changes)
        return {target.key: target.target_count for target in self.fleet.targets.of(self.entry, now)}

    def admit(self, ticket):
        sandbox = SandboxReport(sandbox_id=ticket.sandbox_id, **ticket.demand.model_dump())
        leased = self.fields["leased"].plus(usage_of(ticket.key.cpu, self.fields["total"]))
        self.report(leased=leased, sandboxes=[*self.fields["sandboxes"], sandbox])

    def delete(self, ticket):
        others = [one for one in self.fields["sandboxes"] if one.sandbox_id != ticket.sandbox_id]
        leased = self.fields["leased"].minus(usage_of(ticket.key.cpu, self.fields["total"]))
        self.report(leased=leased, sandboxes=others, settled=[ticket.sandbox_id])
