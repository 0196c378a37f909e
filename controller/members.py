"""Maintains the roster: which workers belong to the fleet, which of them are away, and what names each holds."""

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import structlog
from pydantic import BaseModel

from traforetto.common.protocol.heartbeats import SandboxReport
from traforetto.common.protocol.roster import RosterRow
from traforetto.controller.accounts import ClientUsage
from traforetto.controller.catalog import Catalog
from traforetto.controller.registry import WorkerEntry, WorkerRegistry
from traforetto.controller.roster import Roster
from traforetto.controller.roster_rows import HeldNames, Member, Overrides

log = structlog.get_logger()


class Members:
    """The roster's members, by `instance_id`, since a hostname can come back with an empty state directory."""

    def __init__(self, registry: WorkerRegistry, catalog: Catalog, accounts: ClientUsage) -> None:
        self.roster = Roster(self._read_row)
        self.all: dict[str, Member] = {}
        self._registry = registry
        self._catalog = catalog
        self._accounts = accounts
        self._names = defaultdict[str, dict[str, HeldNames]](dict)  # by client, and then by member
        self._clients: defaultdict[str, set[str]] = defaultdict(set)  # for which each member has rows
        self._joined: dict[str, WorkerEntry] = {}  # those that have sent both their inventories and roster
        self._counted: dict[str, list[SandboxReport]] = {}  # missing members' sandboxes, as in the accounts
        self._vouched_for = False
        self.settled = False

    def is_present(self, instance_id: str) -> bool:
        worker = self._joined.get(instance_id)
        return worker is not None and self._registry.available(worker, time.monotonic())

    def is_away(self, instance_id: str) -> bool:
        member = self.all.get(instance_id)
        return member is not None and member.state != "retired" and not self.is_present(instance_id)

    def is_in_catalog(self, instance_id: str) -> bool:
        """Whether the catalog has this member's inventories, as it does until a silent worker is forgotten."""
        return instance_id in self._joined

    def is_needed(self, instance_id: str) -> bool:
        """Whether some request has to wait while this member is away."""
        member, store = self.all[instance_id], self.all[instance_id].stores.shared_store
        if member.state == "unknown":
            return True
        if any(instance_id in self.names_of(client_id) for client_id in self.clients_of(instance_id)):
            return True
        return store is not None and (
            member.sandboxes is None
            or any(sandbox.volumes for sandbox in member.sandboxes)
            or not self._is_reachable(store)
        )

    def is_missing(self, instance_id: str) -> bool:
        return self.is_away(instance_id) and self.is_needed(instance_id)

    def missing(self) -> list[str]:
        return [one for one in self.all if self.is_missing(one)]

    def names_of(self, client_id: str) -> dict[str, HeldNames]:
        return self._names.get(client_id, {})

    def clients_of(self, instance_id: str) -> list[str]:
        return list(self._clients.get(instance_id, ()))

    def unknown(self) -> list[Member]:
        """Members that are away and may hold any name."""
        return [member for one, member in self.all.items() if member.state == "unknown" and self.is_away(one)]

    def away_from(self, store: str) -> list[Member]:
        return [member for member in self._away() if member.stores.shared_store == store]

    def with_unreachable_store(self) -> list[Member]:
        """Members that are away, and whose shared volumes directory no present worker has."""
        stores = {member.stores.shared_store for member in self._away()}
        lost = [store for store in stores if store and not self._is_reachable(store)]
        return [member for store in lost for member in self.away_from(store)]

    @contextmanager
    def editing_names(self, worker: WorkerEntry, client_id: str) -> Iterator[HeldNames]:
        """Yield a copy of the client's names on a worker, and put it in the roster after the block."""
        names = self.names_of(client_id).get(worker.report.instance_id, HeldNames()).model_copy(deep=True)
        yield names
        self._put(["names", worker.report.instance_id, client_id], names)

    def set_overrides(self, instance_id: str, client_id: str, overrides: Overrides) -> None:
        self._put(["overrides", instance_id, client_id], overrides)

    def set_member(self, instance_id: str, member: Member | None) -> None:
        self._put(["member", instance_id], member, is_guess=member is not None and member.state == "unknown")

    def ingest(self, worker: WorkerEntry, now: float) -> None:
        """Update the roster from a worker's report. Call it after the catalog has that, and before the accounts do."""
        report, instance_id = worker.report, worker.report.instance_id
        self._stop_counting(instance_id)
        merged = self.roster.merge(report.roster)
        if report.roster.kept_up and now < self._registry.settled_at:
            self._vouched_for = True
        if instance_id in self._joined:
            self._record(worker, now, None if report.all_inventories else report.inventories)
        elif self._has_sent_everything(worker):
            self._joined[instance_id] = worker
            self._record(worker, now)
        if merged:  # what a worker says of itself outranks any copy
            for other in self._joined.values():
                self._record(other, now)
            self.review(now)

    def forget(self, worker: WorkerEntry, now: float) -> None:
        if self._joined.get(worker.report.instance_id) is worker:
            self._record(worker, now, ())
            del self._joined[worker.report.instance_id]

    def are_joining(self) -> bool:
        """Whether a worker that reports has yet to send its inventories or its roster."""
        now = time.monotonic()
        workers = self._registry.workers
        return len(self._joined) < len(workers) and any(
            self._registry.available(one, now) and not self._has_sent_everything(one)
            for one in workers.values()
        )

    def review(self, now: float) -> None:
        """Note who has fallen silent or has not come back, and drop those that are no longer of interest."""
        missing = {}
        self.settled = now >= self._registry.settled_at
        for instance_id, member in list(self.all.items()):
            worker = self._registry.workers.get(member.worker_id)
            if instance_id in self._joined:
                if member.state == "present" and not self._registry.available(self._joined[instance_id], now):
                    self._record(self._joined[instance_id], now, ())
            elif (
                worker and worker.report.instance_id == instance_id and self._registry.available(worker, now)
            ):
                continue  # it is joining
            elif member.state == "present":
                if self.settled:
                    self._note_missing(instance_id, member)
                missing[member.worker_id] = member.hostname
            elif (
                member.state != "retired" and time.time() - member.away_since < self._registry.forget_seconds
            ):
                missing[member.worker_id] = member.hostname
                if worker is not None:
                    self._stop_counting(instance_id)  # another state directory has taken its place
                elif instance_id not in self._counted:
                    # Its sandboxes count for quotas and idempotency keys, as if this controller saw it leave.
                    self._counted[instance_id] = member.sandboxes or []
                    for sandbox in self._counted[instance_id]:
                        self._accounts.add(sandbox)
            else:
                self._stop_counting(instance_id)
                if member.state == "away" and self.settled and not self.is_needed(instance_id):
                    self.set_member(instance_id, None)
        self._registry.missing = missing

    def _put(self, key: list[str], row: BaseModel | None, *, is_guess: bool = False) -> None:
        value = row.model_dump(mode="json", exclude_defaults=True) if row else {}
        self.roster.put(json.dumps(key), value, is_guess=is_guess)

    def _away(self) -> list[Member]:
        return [member for one, member in self.all.items() if self.is_away(one)]

    def _is_reachable(self, store: str) -> bool:
        return any(
            member.stores.shared_store == store and self.is_present(one) for one, member in self.all.items()
        )

    def _has_sent_everything(self, worker: WorkerEntry) -> bool:
        return worker.worker_id not in self._catalog.incomplete and self.roster.knows(worker.report.roster)

    def _note_missing(self, instance_id: str, member: Member) -> None:
        """Mark a member that an earlier controller had and this one lacks.

        It is `away` if some worker kept up with that controller to its end. If none did, it may hold any name.
        """
        state = "away" if self._vouched_for else "unknown"
        self.set_member(instance_id, member.model_copy(update={"state": state, "away_since": time.time()}))
        log.warning("worker_missing", worker_id=member.worker_id, hostname=member.hostname)

    def _record(self, worker: WorkerEntry, now: float, clients: Iterable[str] | None = None) -> None:
        """Write a joined worker's own row, and those of some clients or of all."""
        report, instance_id = worker.report, worker.report.instance_id
        member = Member(hostname=report.hostname, url=report.url, stores=report.stores, state="present")
        if not self._registry.available(worker, now):
            member.state, member.sandboxes = "away", report.sandboxes
            member.away_since = time.time() - (now - worker.reported_at)
        known = self.all.get(instance_id)
        if known is None or not known.state == member.state == "away":
            self.set_member(instance_id, member)
        if clients is None:
            clients = {*self.clients_of(instance_id), *self._catalog.clients_on(worker.worker_id)}
        for client_id in clients:
            inventory = self._catalog.inventory(client_id, worker.worker_id)
            names = self.names_of(client_id).get(instance_id, HeldNames())
            self._put(["names", instance_id, client_id], names.updated(inventory, member.stores.shared_store))
            self.set_overrides(
                instance_id, client_id, self._catalog.overrides(client_id, instance_id).updated(inventory)
            )

    def _stop_counting(self, instance_id: str) -> None:
        for sandbox in self._counted.pop(instance_id, ()):
            self._accounts.remove(sandbox.sandbox_id)

    def _read_row(self, row: RosterRow) -> None:
        match json.loads(row.key):
            case ["member", instance_id] if row.value:
                self.all[instance_id] = Member.model_validate(row.value)
            case ["member", instance_id]:
                self.all.pop(instance_id, None)
            case ["names", instance_id, client_id]:
                self._clients[instance_id].add(client_id)
                if row.value:
                    self._names[client_id][instance_id] = HeldNames.model_validate(row.value)
                else:
                    self._names[client_id].pop(instance_id, None)
            case ["overrides", instance_id, client_id]:
                self._clients[instance_id].add(client_id)
                self._catalog.override(client_id, instance_id, Overrides.model_validate(row.value))
