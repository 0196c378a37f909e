"""The `process` driver: a child process with a home of its own, and no isolation."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path

import psutil
import structlog

from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import GuestDiskUsage, GuestSpec, Probe, PullPermit, unlimited_pull
from traforetto.worker.drivers.forked.guests import ForkedGuests
from traforetto.worker.errors import ImageError
from traforetto.worker.host.trees import tree_usage

log = structlog.get_logger()
_MEASURE_SECONDS = 600
_NO_ISOLATION = "commands run as the worker's user, with its files and network"


class ProcessDriver(ForkedGuests):
    capabilities = Capabilities(
        own_kernel=False, isolated=False, builtin_server=True, can_hibernate=True, measures_usage=True
    )

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "process")
        self._warned = False

    async def probe(self) -> Probe:
        return Probe(True, f"no isolation: {_NO_ISOLATION}", default_image="host")

    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        if image != "host":
            raise ImageError(f"the process driver has no image {image!r}; its only one is 'host'")
        return image

    async def start(self, spec: GuestSpec) -> None:
        if not self._warned:
            self._warned = True
            log.warning("no_isolation", detail=f"a process guest is starting: {_NO_ISOLATION}")
        disk = self.folder_of(spec.guest_id) / "disk"
        for name in ("home", "tmp"):
            (disk / name).mkdir(parents=True, exist_ok=True)
        environment = {
            "HOME": str(disk / "home"),
            "TMPDIR": str(disk / "tmp"),
            "PATH": os.environ.get("PATH", os.defpath),
            "LANG": "C.UTF-8",
        }
        await self.launch(spec, {"workdir": environment["HOME"], "environment": environment})

    async def stored(self, guest_id: str) -> GuestDiskUsage:
        async with asyncio.timeout(_MEASURE_SECONDS):
            usage = await tree_usage(self.folder_of(guest_id) / "disk", as_owner=False)
        return GuestDiskUsage(usage.size_bytes)

    async def end_processes(self, guest_id: str) -> None:
        for process in reversed(await asyncio.to_thread(self.stop_processes, guest_id)):
            with suppress(psutil.Error):
                process.kill()
        await self.pid_file(guest_id).kill()
