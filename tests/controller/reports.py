"""A controller's state with no server around it, and workers that are nothing but their reports."""

from itertools import count

from traforetto.common.protocol.capacity import Usage, usage_of
from traforetto.common.protocol.heartbeats import Heartbeat, Offer, SandboxReport
from traforetto.common.protocol.pools import PoolKey, PoolReport
from traforetto.controller.config import LiveConfig
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerRegistry
from traforetto.controller.settings import ControllerSettings

HOST = PoolKey("container", "host", 1)


def fleet_with(settled_at=0, **settings):
    config = LiveConfig(lambda: ControllerSettings(default_virtualization="container", **settings))
    return Fleet(config, WorkerRegistry(2, 300, [], settled_at))


def offer(**changes):
    return Offer(**{"default_image": "host", "enforces_network": True, "allowed_images": ["*"]} | changes)


def pool(key=HOST, **fields):
    return PoolReport(key=key, **fields)


class Reporter:
    def __init__(self, fleet, hostname, cores=8, now=0, **fields):
        self.fleet = fleet
        self.fields = {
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
