"""The routes for a client's volumes. The controller checks names and quotas and picks a worker, which does the rest."""

import asyncio
from weakref import WeakValueDictionary

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError, volume_exists, volume_in_use
from traforetto.common.api.ids import worker_id_in
from traforetto.common.api.storage import Volume, VolumeList, VolumeRequest
from traforetto.common.http.gate import Call
from traforetto.common.protocol import inventories
from traforetto.common.protocol.inventories import SaveRequest, VolumeLookup, VolumeReport
from traforetto.controller.catalog import ClientInventory, HeldVolume
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

_ASK_SECONDS = 100


class VolumeRoutes:
    def __init__(self, fleet: Fleet, fan_out: FanOut) -> None:
        self._fleet = fleet
        self._fan_out = fan_out
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def create_volume(self, call: Call, request: VolumeRequest) -> Volume:
        client_id = call.caller.client_id
        async with self._locks.setdefault(client_id, asyncio.Lock()):
            inventory = await self._inventory_of(call)
            self._check(client_id, inventory, request)
            lookup = VolumeLookup(client_id=client_id, name=request.name, size_mib=request.size_mib)
            worker = self._choose_worker(client_id, request.name, inventory)
            made = await self._ask(worker, inventories.MAKE_VOLUME_PATH, lookup)
        return self._describe(client_id, made.name, HeldVolume(made, [worker.worker_id]))

    def claim_name(self, worker: WorkerEntry, request: SaveRequest, size_mib: int) -> None:
        """Put a name in the roster before its volume is made, so that a lost response cannot lead to a second one."""
        client_id, name, members = request.client_id, request.name, self._fleet.members
        self._check_name(client_id, self._fleet.catalog.of(client_id), name)
        instance_id = worker.report.instance_id
        if self._makers(client_id, name) - {instance_id}:
            raise volume_exists(name)
        self._fleet.guard.displace_volume(client_id, name)
        if not members.all[instance_id].stores.shared_store:
            with members.editing_names(worker, client_id) as names:
                names.volumes[name] = size_mib

    async def list_volumes(self, call: Call) -> VolumeList:
        client_id, volumes = call.caller.client_id, (await self._inventory_of(call)).volumes
        self._fleet.guard.check_volume_list(client_id)
        return VolumeList(
            volumes=[self._describe(client_id, name, volumes[name]) for name in sorted(volumes)]
        )

    async def get_volume(self, call: Call) -> Volume:
        await self._fleet.wait_until_known()
        client_id, name = call.caller.client_id, call.path["volume"]
        volume = self._fleet.find_volume(client_id, name)
        lookup = VolumeLookup(client_id=client_id, name=volume.report.name)
        async with call.budget.scans:
            measured = await self._ask(
                self._worker_with(client_id, volume), inventories.MEASURE_VOLUME_PATH, lookup
            )
        return self._describe(client_id, name, volume._replace(report=measured))

    async def delete_volume(self, call: Call) -> None:
        client_id, name, guard = call.caller.client_id, call.path["volume"], self._fleet.guard
        async with self._locks.setdefault(client_id, asyncio.Lock()):
            inventory = await self._inventory_of(call)
            guard.check_volume(client_id, name)
            if guard.displace_volume(client_id, name):
                await self._fan_out.confirm_roster(_ASK_SECONDS)
                if name not in inventory.volumes and name not in inventory.conflicts:
                    return
            volume = self._fleet.find_volume(client_id, name)
            if users := self._users(client_id, name, volume):
                raise volume_in_use(name, users)
            guard.check_unmounted(client_id, volume.report.name, volume.report.store)
            self._fleet.deleting_volumes.add(volume.report.volume_id)
            try:
                lookup = VolumeLookup(client_id=client_id, name=volume.report.name)
                await self._ask(self._worker_with(client_id, volume), inventories.DELETE_VOLUME_PATH, lookup)
                self._fleet.catalog.note_deleted(client_id, [volume.report.volume_id])
            finally:
                self._fleet.deleting_volumes.discard(volume.report.volume_id)

    async def _inventory_of(self, call: Call) -> ClientInventory:
        await self._fleet.wait_until_known()
        return self._fleet.catalog.of(call.caller.client_id)

    def _makers(self, client_id: str, name: str) -> set[str]:
        """The present members on which a volume of this name is being made."""
        members, catalog = self._fleet.members, self._fleet.catalog
        return {
            instance_id
            for instance_id, names in members.names_of(client_id).items()
            if name in names.volumes
            and members.is_present(instance_id)
            and name in catalog.inventory(client_id, members.all[instance_id].worker_id).making
        }

    def _check_name(self, client_id: str, inventory: ClientInventory, name: str) -> None:
        if name in inventory.volumes or name in inventory.conflicts:
            raise volume_exists(name)
        self._fleet.guard.check_volume(client_id, name)

    def _check(self, client_id: str, inventory: ClientInventory, request: VolumeRequest) -> None:
        self._check_name(client_id, inventory, request.name)
        if self._makers(client_id, request.name):
            raise self._fleet.registry.unavailable(f"an earlier request is still making {request.name!r}")
        away_count, away_bytes = self._fleet.guard.unlisted_usage(client_id)
        if len(inventory.volumes) + away_count >= limits.MAX_VOLUMES:
            raise ApiError("too_many_volumes", f"this client has {limits.MAX_VOLUMES} volumes; delete one")
        max_mib = self._fleet.config.max_storage_mib(client_id)
        held_mib = inventory.volume_mib + (sum(inventory.image_bytes.values()) + away_bytes) // limits.MIB
        if max_mib is not None and held_mib + request.size_mib > max_mib:
            raise ApiError(
                "quota_exceeded",
                f"this client's images and volumes take {held_mib:,} of its {max_mib:,} MiB, and this "
                f"one is of {request.size_mib:,}; give a smaller size_mib, or delete some",
            )

    def _choose_worker(self, client_id: str, name: str, inventory: ClientInventory) -> WorkerEntry:
        """Choose a new volume's worker. A sandbox can use only one worker's storage, so a client's is kept together."""

        def fitness(worker: WorkerEntry) -> tuple[bool, bool, int, int, int]:
            disk = worker.report.disk
            return (
                worker.report.stores.shared_volumes,
                not disk.full and client_id not in disk.full_for,
                sum(worker.worker_id in volume.workers for volume in inventory.volumes.values()),
                inventory.image_bytes.get(worker.worker_id, 0),
                disk.total_mib - disk.used_mib,
            )

        workers = self._fleet.registry.workers
        able = [
            one.worker_id
            for one in workers.values()
            if any(o.mounts_volumes for o in one.report.offers.values())
        ]
        if workers and not able:
            raise ApiError(
                "unsupported",
                "volumes take a worker with container or kubernetes, and there is none",
            )
        ready = [worker for worker in self._fleet.reporting(able) if not worker.draining]
        if not ready:
            raise self._fleet.registry.unavailable("no worker that can keep a volume is ready")
        copies = {copy: volume for copy, volume in inventory.volumes.items() if volume.report.name == name}
        taken = {worker_id for volume in copies.values() for worker_id in volume.workers}
        free = [worker for worker in ready if worker.worker_id not in taken]
        if not free:
            message = f"an earlier volume called {name!r} is in the way, as {min(copies)}; delete that first"
            raise ApiError("volume_conflict", message, volumes=sorted(copies))
        return max(free, key=fitness)

    def _worker_with(self, client_id: str, volume: HeldVolume) -> WorkerEntry:
        having = self._fleet.workers_with(client_id, volume)
        if not (workers := self._fleet.reporting(having)):
            raise self._fleet.guard.away(
                self._fleet.hostnames(having), f"has the volume {volume.report.name!r}"
            )
        return max(workers, key=lambda worker: worker.reported_at)

    def _users(self, client_id: str, name: str, volume: HeldVolume) -> list[str]:
        """The sandboxes that mount this volume, and not another of the same name on their own worker."""
        users = self._fleet.accounts.mounting(client_id, volume.report.name)
        elsewhere = {
            worker_id
            for its_name, other in self._fleet.catalog.of(client_id).volumes.items()
            if its_name != name and other.report.name == volume.report.name
            for worker_id in other.workers
        }
        return [one for one in users if worker_id_in(one) not in elsewhere]

    def _describe(self, client_id: str, name: str, volume: HeldVolume) -> Volume:
        fields = volume.report.model_dump(include=set(Volume.model_fields)) | {"name": name}
        return Volume(**fields, sandboxes=self._users(client_id, name, volume))

    async def _ask(self, worker: WorkerEntry, path: str, lookup: VolumeLookup) -> VolumeReport:
        return await self._fan_out.ask_one(worker, path, lookup, VolumeReport, _ASK_SECONDS)
