"""The operator's routes for workers: listing, draining, retiring and cleaning them up."""

import time
from dataclasses import dataclass

import structlog

from traforetto.common.api.errors import ApiError
from traforetto.common.api.ids import worker_id_for
from traforetto.common.api.models import Cleanup, WarmPool, Worker, WorkerList
from traforetto.common.api.storage import SAVED
from traforetto.common.http.gate import Call
from traforetto.controller.fan_out import FanOut
from traforetto.controller.fleet import Fleet
from traforetto.controller.registry import WorkerEntry

log = structlog.get_logger()

_CONFIRM_SECONDS = 30


@dataclass(eq=False, repr=False)
class WorkerRoutes:
    _fleet: Fleet
    _fan_out: FanOut

    async def list_workers(self, call: Call) -> WorkerList:
        self._fleet.sweep(time.monotonic())
        registered, members = self._fleet.registry.workers.values(), self._fleet.members
        workers = [self._describe(worker) for worker in registered]
        listed = {worker.report.instance_id for worker in registered}
        workers += [self._describe_missing(one) for one in members.missing() if one not in listed]
        return WorkerList(workers=sorted(workers, key=lambda worker: worker.hostname))

    async def drain_worker(self, call: Call, *, draining: bool = True) -> Worker:
        if (worker := self._fleet.registry.workers.get(self._worker_id(call))) is None:
            raise _unknown_worker()
        self._fleet.set_draining(worker, draining)
        return self._describe(worker)

    async def resume_worker(self, call: Call) -> Worker:
        return await self.drain_worker(call, draining=False)

    async def clean_up(self, call: Call) -> Cleanup:
        return await self._fan_out.cleanup()

    async def retire_worker(self, call: Call) -> None:
        await self._fleet.wait_until_known()
        worker_id = self._worker_id(call)
        was_registered = worker_id in self._fleet.registry.workers
        retired = self._fleet.retire(worker_id, time.monotonic())
        if not retired and worker_id in self._fleet.registry.workers:
            raise ApiError(
                "invalid_state", "this worker is reporting; drain it and stop it before you retire it"
            )
        if not retired and not was_registered:
            raise _unknown_worker()
        log.warning("worker_retired", worker_id=worker_id)
        await self._fan_out.confirm_roster(_CONFIRM_SECONDS)

    def _worker_id(self, call: Call) -> str:
        """The id of the worker that the path names, by its id or by its hostname."""
        name, members = call.path["worker_id"], self._fleet.members.all.values()
        is_id = name in self._fleet.registry.workers or any(member.worker_id == name for member in members)
        return name if is_id else worker_id_for(name)

    def _describe_missing(self, instance_id: str) -> Worker:
        member = self._fleet.members.all[instance_id]
        return Worker(
            worker_id=member.worker_id,
            hostname=member.hostname,
            url=member.url,
            state="unavailable",
            missing=True,
            virtualizations=[],
            cpu_total=0,
            cpu_allocated=0,
            memory_mib_total=0,
            memory_mib_allocated=0,
            live=0,
            max_live_sandboxes=0,
            sandboxes=len(member.sandboxes or ()),
            reserved=0,
            warm=[],
        )

    def _describe(self, worker: WorkerEntry) -> Worker:
        report = worker.report
        available = self._fleet.registry.available(worker, time.monotonic())
        return Worker(
            worker_id=worker.worker_id,
            hostname=report.hostname,
            url=report.url,
            state="unavailable" if not available else "draining" if worker.draining else "ready",
            missing=self._fleet.members.is_missing(report.instance_id),
            virtualizations=list(report.offers),
            cpu_total=report.total.cpu,
            cpu_allocated=report.allocated.cpu,
            memory_mib_total=report.total.memory_mib,
            memory_mib_allocated=report.allocated.memory_mib,
            disk_mib_total=report.disk.total_mib,
            disk_mib_used=report.disk.used_mib,
            live=report.allocated.live,
            max_live_sandboxes=report.total.live,
            sandboxes=len(report.sandboxes),
            reserved=len(worker.reservations),
            warm=[
                WarmPool(
                    **pool.key._asdict(),
                    target_count=pool.target_count,
                    ready=pool.ready,
                    booting=pool.booting,
                    demand=round(self._fleet.targets.demand.get(pool.key, 0), 3),
                    last_error=pool.last_error,
                )
                for pool in report.pools
                if not pool.key.image.startswith(SAVED) or "@" in pool.key.image  # a name has only demand
                if pool.target_count or pool.ready or pool.booting or pool.demand_by_client or pool.last_error
            ],
        )


def _unknown_worker() -> ApiError:
    return ApiError("unknown_worker", "no worker has this id or hostname; GET /workers lists them")
