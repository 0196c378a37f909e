"""A client's volumes. The controller checks and places, and a worker does the rest."""

import asyncio
from weakref import WeakValueDictionary

from traforetto.common import holdings, limits
from traforetto.common.errors import ApiError, volume_exists, volume_in_use, volume_not_found
from traforetto.common.gate import Call
from traforetto.common.holdings import VolumeQuestion, VolumeReport
from traforetto.common.storage import Volume, VolumeList, VolumeRequest
from traforetto.controller.catalog import HeldVolume, Kept
from traforetto.controller.config import LiveConfig
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

_ASK_SECONDS = 100


class Volumes:
    def __init__(self, config: LiveConfig, fleet: Fleet, fan_out: FanOut) -> None:
        self._config = config
        self._fleet = fleet
        self._fan_out = fan_out
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def create_volume(self, call: Call, request: VolumeRequest) -> Volume:
        client_id = call.caller.client_id
        async with self._turns.setdefault(client_id, asyncio.Lock()):
            self._check(client_id, kept := await self._kept(call), request)
            question = VolumeQuestion(client_id=client_id, name=request.name, size_mib=request.size_mib)
            made = await self._ask(self._home_of(client_id, kept), holdings.MAKE_VOLUME_PATH, question)
        return self._describe(call, made)

    async def list_volumes(self, call: Call) -> VolumeList:
        volumes = (await self._kept(call)).volumes
        return VolumeList(volumes=[self._describe(call, volumes[name].report) for name in sorted(volumes)])

    async def get_volume(self, call: Call) -> Volume:
        volume = await self._find(call)
        question = VolumeQuestion(client_id=call.caller.client_id, name=volume.report.name)
        async with call.budget.scans:
            return self._describe(
                call, await self._ask(self._reach(volume), holdings.MEASURE_VOLUME_PATH, question)
            )

    async def delete_volume(self, call: Call) -> None:
        client_id = call.caller.client_id
        async with self._turns.setdefault(client_id, asyncio.Lock()):
            volume = await self._find(call)
            if users := self._fleet.accounts.mounting(client_id, name := volume.report.name):
                raise volume_in_use(name, users)
            self._fleet.volumes_going.add(volume.report.volume_id)
            try:
                question = VolumeQuestion(client_id=client_id, name=name)
                await self._ask(self._reach(volume), holdings.DELETE_VOLUME_PATH, question)
                self._fleet.catalog.note_deleted(client_id, [volume.report.volume_id])
            finally:
                self._fleet.volumes_going.discard(volume.report.volume_id)

    async def _kept(self, call: Call) -> Kept:
        await self._fleet.wait_until_known()
        return self._fleet.catalog.of(call.caller.client_id)

    async def _find(self, call: Call) -> HeldVolume:
        if (volume := (await self._kept(call)).volumes.get(call.path["volume"])) is None:
            raise volume_not_found(call.path["volume"])
        return volume

    def _check(self, client_id: str, kept: Kept, request: VolumeRequest) -> None:
        if request.name in kept.volumes:
            raise volume_exists(request.name)
        if len(kept.volumes) >= limits.MAX_VOLUMES:
            raise ApiError("too_many_volumes", f"this client has {limits.MAX_VOLUMES} volumes; delete one")
        self._config.refresh()
        quota, held_mib = (
            self._config.quota_for(client_id),
            kept.volume_mib + sum(kept.image_bytes.values()) // limits.MIB,
        )
        if (
            quota
            and quota.max_storage_mib is not None
            and held_mib + request.size_mib > quota.max_storage_mib
        ):
            raise ApiError(
                "quota_exceeded",
                f"this client's images and volumes take {held_mib:,} of its {quota.max_storage_mib:,} MiB, and this "
                f"one is of {request.size_mib:,}; give a smaller size_mib, or delete some",
            )

    def _home_of(self, client_id: str, kept: Kept) -> WorkerEntry:
        """A sandbox can have only what is on one worker, so a client's things are kept together."""

        def fitness(worker: WorkerEntry) -> tuple[bool, bool, int, int, int]:
            stores, disk = worker.report.stores, worker.report.disk
            return (
                stores is not None and stores.shared_volumes,
                not worker.disk_full and client_id not in worker.disk_full_for,
                sum(worker.worker_id in volume.workers for volume in kept.volumes.values()),
                kept.image_bytes.get(worker.worker_id, 0),
                disk.total_mib - disk.used_mib if disk else 0,
            )

        workers = self._fleet.registry.workers
        able = [
            name for name, one in workers.items() if any(o.mounts_volumes for o in one.report.offers.values())
        ]
        if workers and not able:
            raise ApiError(
                "unsupported",
                "volumes take a worker with container or kubernetes, and there is none",
            )
        if not (ready := [worker for worker in self._fleet.reporting(able) if not worker.draining]):
            raise self._fleet.registry.unavailable("no worker that can keep a volume is ready")
        return max(ready, key=fitness)

    def _reach(self, volume: HeldVolume) -> WorkerEntry:
        if not (workers := self._fleet.reporting(self._fleet.workers_with(volume))):
            raise self._fleet.registry.unavailable("this volume's worker is not reporting")
        return max(workers, key=lambda worker: worker.heard_at)

    def _describe(self, call: Call, report: VolumeReport) -> Volume:
        fields = report.model_dump(exclude={"volume_id", "store"})
        return Volume(**fields, sandboxes=self._fleet.accounts.mounting(call.caller.client_id, report.name))

    async def _ask(self, worker: WorkerEntry, path: str, question: VolumeQuestion) -> VolumeReport:
        return await self._fan_out.ask_one(worker, path, question, VolumeReport, _ASK_SECONDS)
