"""The `container` driver: each guest has Linux namespaces, a cgroup, and an overlay on its image as its root."""

import asyncio
import os
import signal
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path

import psutil
from asyncssh import SSHClientConnection

from traforetto.common.api.limits import MIB
from traforetto.common.api.storage import ImageConfig
from traforetto.common.tasks import Tasks
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers import base
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.container import disks, ids, probing
from traforetto.worker.drivers.container.cgroups.cgroup import Cgroup, CoreAllocator
from traforetto.worker.drivers.container.cgroups.hierarchies import CgroupDirectory
from traforetto.worker.drivers.container.disks import GuestDisks
from traforetto.worker.drivers.container.first_process.enter import SPARE_PROCESSES
from traforetto.worker.drivers.container.first_process.mounts import Isolation, VolumeMount
from traforetto.worker.drivers.container.images.cache import ContainerImages, ImageMetadata
from traforetto.worker.drivers.container.images.saved_layers import OverlayLayers
from traforetto.worker.drivers.container.programs.runner import run_own
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.forked.guests import ForkedGuests
from traforetto.worker.errors import DriverError, MountPathError
from traforetto.worker.host.disk_image import MountedImage

_FIRST_COMMAND_SECONDS = 0.1
_PAUSED = "paused-for-fork"


class ContainerDriver(ForkedGuests):
    capabilities = Capabilities(
        own_kernel=False,
        builtin_server=True,
        proxies_network=True,
        can_hibernate=True,
        can_fork=True,
        can_save=True,
        can_mount=True,
        can_shrink=True,
        measures_usage=True,
        limits_writes=True,
        caches_images=True,
    )
    layers: OverlayLayers

    def __init__(self, settings: ContainerSettings, folder: Path, instance_id: str) -> None:
        super().__init__(folder, "container")
        self._settings = settings
        self._instance_id = instance_id
        self._owners = ids.candidates(settings.container_uid)
        self._cores = CoreAllocator()
        self._network_failure: str | None = None
        self._tasks = Tasks()
        self._images = ContainerImages(settings, folder, self._owners[0], self._tasks)
        self._images.single_id = self._owners[-1].only
        self.layers = OverlayLayers(folder / "saved", self._images, settings.container_image_mib)
        self.disk_limit_bytes = settings.container_disk_mib * MIB
        self._disks = GuestDisks(folder, self.folder_of, self.disk_limit_bytes, self._tasks)
        self._cgroup_parents: list[CgroupDirectory] = []
        self._cgroups: dict[str, Cgroup] = {}
        self._being_copied: set[str] = set()
        self._collecting: asyncio.Task[None] | None = None

    async def probe(self) -> base.Probe:
        if (obstacle := probing.obstacle(self.folder)) is not None:
            return obstacle
        disks_failure = await self._disks.prepare(self._settings.container_disk_images)
        self.capabilities = replace(self.capabilities, makes_disk_images=disks_failure is None)
        probe = await probing.choose_isolation(self._settings, self._owners, self._try_isolation)
        if not probe.usable:
            return probe
        limits_memory = any("memory" in parent.controllers for parent in self._cgroup_parents)
        self.capabilities = replace(self.capabilities, can_shrink=limits_memory)
        if self._collecting is None:
            self._collecting = self._tasks.keep_running("container_images", self._images.keep_collecting)
        for guest_id in await self.list():  # note the cores of those that an earlier worker started
            with suppress(ProcessLookupError):
                if (pid := self.pid_file(guest_id).live_pid()) is not None:
                    self._cores.given[guest_id] = list(os.sched_getaffinity(pid))
        warnings = list(probe.warnings)
        if self._network_failure is not None:
            warnings.append(probing.NETWORK_WARNING.format(self._network_failure))
        if disks_failure is not None:
            disk_mib = self._settings.container_disk_mib
            warnings.append(probing.SOFT_DISK_WARNING.format(disk_mib, disks_failure))
        return replace(probe, warnings=tuple(warnings))

    async def resolve(self, image: str, permit: base.PullPermit = base.unlimited_pull) -> str:
        return await self._images.resolve(image, permit)

    async def start(self, spec: GuestSpec) -> None:
        folder, image = self.folder_of(spec.guest_id), self._images.metadata(spec.image_version)
        if self.pid_file(spec.guest_id).live_pid() is not None:
            await self.stop(spec)
        elif folder.exists():
            await self.end_processes(spec.guest_id)
        if image.scheme not in (owners.scheme for owners in self._owners):
            needed = "root, with no container_uid" if image.scheme == "own" else "a user with subordinate ids"
            raise DriverError(f"its files have several owners, so its worker has to run as {needed} again")
        as_image = self.capabilities.makes_disk_images
        top = await self._disks.open(spec, ids.Owners(image.scheme), as_image=as_image)
        fresh, host_id = not (top / "disk/root").exists(), self._owners[-1].only
        layers = [f"{kind}/{layer}" for kind in ("disk", "work") for layer in ("root", *image.shares)]
        for name in ("root", *layers):
            (top / name).mkdir(exist_ok=True)
            if image.scheme == "single" and host_id is not None:
                os.chown(top / name, host_id, host_id)
        own_disk, inside = self.disk_image(spec.guest_id), folder.relative_to(self.folder)
        cgroup, processes = self._cgroup(spec.guest_id), self._settings.container_processes
        name = f"traforetto-{self._instance_id}-{spec.guest_id}"
        cgroup.create(self._cgroup_parents, name, spec, processes + SPARE_PROCESSES)
        isolation = Isolation(
            base=str(self.folder),
            guest=str(inside / disks.MOUNT_POINT if own_disk else inside),
            disk_image=str(inside / disks.IMAGE) if own_disk else None,
            image=f"images/{spec.image_version}/root",
            layers=[str(self.layers.root_of(one).relative_to(self.folder)) for one in reversed(spec.layers)],
            shares=image.shares,
            fresh=fresh,
            scheme=image.scheme,
            host_id=host_id,
            guest_id=image.uid,
            cgroup_entrances=cgroup.entrances,
            cgroups=list(cgroup.folders),
            cores=self._cores.give(spec.guest_id, spec.cpu),
            memory_mib=spec.memory_mib,
            processes=processes,
            disk_mib=self._settings.container_disk_mib,
        )
        if spec.saved is not None:
            image = ImageMetadata.of(spec.saved.config, on_host=bool(image.shares))
        report = await self.launch(
            spec, {"container": isolation, "workdir": image.workdir, "environment": image.environment}
        )
        self._network_failure = report["network_failure"]
        if own_disk is not None:
            own_disk.limit(self.disk_limit_bytes)  # only now, as an overlay needs a little space to mount

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        if spec.guest_id not in self._being_copied and (self.folder_of(spec.guest_id) / _PAUSED).exists():
            await self.wake(spec)  # an earlier worker died during a copy
        return await super().connect(spec)

    async def stop(self, spec: GuestSpec) -> None:
        mounts = self._disks.hold_mounts(self.pid_file(spec.guest_id).live_pid())
        try:
            await super().stop(spec)
        finally:
            await self._disks.flush_and_release(spec.guest_id, mounts)

    async def destroy(self, guest_id: str) -> None:
        mounts = self._disks.hold_mounts(self.pid_file(guest_id).live_pid())
        try:
            if (image := self.disk_image(guest_id)) is not None:
                # This is quick while it is mounted, and leaves a tree that needs no process to remove.
                image.path.unlink(missing_ok=True)
            await super().destroy(guest_id)
        finally:
            await self._disks.discard(guest_id, mounts)

    async def end_processes(self, guest_id: str) -> None:
        cgroup, pid_file = self._cgroup(guest_id), self.pid_file(guest_id)
        # The kernel ends a namespace's processes with its first one. Under version 1 they must thaw to die.
        pid_file.signal(signal.SIGKILL)
        cgroup.thaw()
        await self.refuse_writes(guest_id, None)
        await pid_file.kill()
        await cgroup.remove()
        self._cgroups.pop(guest_id, None)
        self._cores.given.pop(guest_id, None)

    async def close(self) -> None:
        await self._disks.close()
        await self._tasks.close()
        await super().close()

    async def hibernate(self, spec: GuestSpec) -> base.Hibernation:
        if spec.guest_id not in self._being_copied:
            await self.refuse_writes(spec.guest_id, None)
        cgroup = self._cgroup(spec.guest_id)
        if not cgroup.has("freezer") or self.pid_file(spec.guest_id).live_pid() is None:
            return await super().hibernate(spec)
        await cgroup.freeze()
        held = (
            cgroup.unreclaimable_bytes() if cgroup.has("memory") else (await self.measure(spec)).memory_bytes
        )
        return base.Hibernation(keeps_processes=True, holds_memory=True, held_bytes=held)

    async def wake(self, spec: GuestSpec) -> None:
        if (cgroup := self._cgroup(spec.guest_id)).has("freezer"):
            cgroup.thaw()
        else:
            await super().wake(spec)
        (self.folder_of(spec.guest_id) / _PAUSED).unlink(missing_ok=True)

    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        scheme = self._images.metadata(child.image_version).scheme
        if self._disks.image_of(parent.guest_id) is not None:
            # The parent holds more than the limit if that has been lowered since.
            used = (await self.stored(parent.guest_id)).total_bytes
            await self._disks.make_image(child, max(self.disk_limit_bytes, used))
        top = await self._disks.open(child, ids.Owners(scheme), as_image=False)
        async with self._paused_disk(parent) as disk:
            await run_own("layers", "copy", disk, top / "disk")
        await self._disks.flush_and_release(child.guest_id, None)

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        async with self._paused_disk(spec) as disk:
            await self.layers.copy(spec, disk, layer_id, rests_on)

    def image_config(self, spec: GuestSpec) -> ImageConfig:
        image = self._images.metadata(spec.image_version)
        return image.config or ImageConfig(env=image.environment, workdir=image.workdir)

    async def mount(self, spec: GuestSpec, source: Path, path: str, read_only: bool) -> None:
        image = self._images.metadata(spec.image_version)
        if (pid := self.pid_file(spec.guest_id).live_pid()) is None:
            raise DriverError("its server has ended")
        plan = VolumeMount(
            pid=pid,
            source=str(source),
            path=path,
            read_only=read_only,
            scheme=image.scheme,
            host_id=self._images.single_id,
            guest_id=image.uid,
        )
        if (in_the_way := await self._zygote.run({"volume": plan})) is not None:
            raise MountPathError(f"nothing can be mounted at {path[:200]!r}: {in_the_way}")

    async def shrink(self, spec: GuestSpec) -> bool:
        cgroup = self._cgroup(spec.guest_id)
        if cgroup.memory_bytes() > spec.memory_mib * MIB // 2:
            return False
        # The kernel may first have to drop cached files.
        await asyncio.to_thread(cgroup.limit_memory, spec.memory_mib)
        self.pid_file(spec.guest_id).signal(signal.SIGUSR1)
        self._tasks.spawn(self._lower_shared_memory(spec), detached=True)
        return True

    async def _lower_shared_memory(self, spec: GuestSpec) -> None:
        """Lower a shrunk guest's shared memory. That only guards it from itself, so its first command goes ahead."""
        await asyncio.sleep(_FIRST_COMMAND_SECONDS)
        if (pid := self.pid_file(spec.guest_id).live_pid()) is not None:
            with suppress(DriverError, OSError):  # it is being deleted
                await self._zygote.run({"shrunk": {"pid": pid, "memory_mib": spec.memory_mib}})

    async def measure(self, spec: GuestSpec) -> base.ResourceUsage:
        cgroup = self._cgroup(spec.guest_id)
        if cgroup.has("cpuacct") and cgroup.has("memory"):
            return base.ResourceUsage(cgroup.cpu_seconds(), cgroup.memory_bytes())
        return await super().measure(spec)

    async def stored(self, guest_id: str) -> base.GuestDiskUsage:
        server = self.pid_file(guest_id).live_pid()
        if server is not None:
            await self._disks.mount(guest_id)  # an earlier worker may have started it
        async with self._disks.borrowed(guest_id) as image:
            if image is not None:
                used = image.usage()
                return base.GuestDiskUsage(used.total_bytes, files=used.files, in_one_file=True)
        pids = await asyncio.to_thread(self._command_pids, guest_id, server)
        return await self._disks.folder_usage(guest_id, pids, server)

    def disk_image(self, guest_id: str) -> MountedImage | None:
        return self._disks.mounted.get(guest_id)

    async def refuse_writes(self, guest_id: str, full: base.FullFolders | None) -> None:
        await self._disks.guard(guest_id, self.pid_file(guest_id).live_pid() if full else None, full)

    def report_overrun(self, guest_id: str) -> None:
        self._disks.report_overrun(guest_id)

    async def cached_images(self) -> list[base.CachedImage]:
        return await self._images.cached()

    async def evict_image(self, version: str) -> None:
        await self._images.evict(version)

    def oom_kills(self, spec: GuestSpec) -> int:
        return self._cgroup(spec.guest_id).oom_kills()

    def _cgroup(self, guest_id: str) -> Cgroup:
        if guest_id not in self._cgroups:
            self._cgroups[guest_id] = Cgroup(self.folder_of(guest_id) / "cgroup.json")
        return self._cgroups[guest_id]

    @asynccontextmanager
    async def _paused_disk(self, spec: GuestSpec) -> AsyncIterator[Path]:
        """Pause a guest if it is running, and yield its disk to be copied."""
        folder, running = self.folder_of(spec.guest_id), self._is_running(spec.guest_id)
        self._being_copied.add(spec.guest_id)
        try:
            if running:
                (folder / _PAUSED).touch()
                await self.hibernate(spec)
            async with self._disks.borrowed(spec.guest_id) as image:
                yield (image.root if image else folder) / "disk"
        finally:
            self._being_copied.discard(spec.guest_id)
            if running:
                await self.wake(spec)

    def _is_running(self, guest_id: str) -> bool:
        if (pid := self.pid_file(guest_id).live_pid()) is None or self._cgroup(guest_id).frozen:
            return False
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(pid).status() != psutil.STATUS_STOPPED
        return False

    async def _try_isolation(self, parents: list[CgroupDirectory], owners: ids.Owners) -> str | None:
        """Use these cgroups and ids for new guests. Returns why a container does not start so, if it does not."""
        self._cgroup_parents, self._images.owners = parents, owners
        # A guest that is running is proof enough, and its worker may have no capacity for one more.
        controllers = [parent.controllers for parent in parents]
        for guest_id, live in (await self.list()).items():
            if live and [folder.controllers for folder in self._cgroup(guest_id).folders] == controllers:
                with suppress(OSError, DriverError):
                    version = (self.folder_of(guest_id) / "image").readlink().name
                    if self._images.metadata(version).scheme == owners.scheme:
                        return None
        return await probing.start_trial(self)

    def _command_pids(self, guest_id: str, server: int | None) -> list[int]:
        """The guest's processes but its server. Without a cgroup, all of the host's have to be read."""
        if server is None:
            return []
        if (pids := Cgroup(self.folder_of(guest_id) / "cgroup.json").pids()) is None:
            pids = {process.pid for process in self.processes(guest_id)}
        return list(pids - {server})
