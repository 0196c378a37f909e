"""The `container` driver."""

import asyncio
import os
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import psutil
import structlog
from asyncssh import SSHClientConnection

from traforetto.common.api.ids import new_id
from traforetto.common.api.limits import MIB
from traforetto.common.api.storage import ImageConfig
from traforetto.common.tasks import Tasks
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers.base import (
    CachedImage,
    FullFolders,
    GuestDiskUsage,
    GuestSpec,
    Hibernation,
    Probe,
    PullPermit,
    ResourceUsage,
    unlimited_pull,
)
from traforetto.worker.drivers.container import disks, host, host_image, ids, usage
from traforetto.worker.drivers.container.cgroup import Cgroup
from traforetto.worker.drivers.container.cores import CoreAllocator
from traforetto.worker.drivers.container.disks import GuestDisks
from traforetto.worker.drivers.container.enter import SPARE_PROCESSES
from traforetto.worker.drivers.container.hierarchies import CgroupDirectory, find_parents
from traforetto.worker.drivers.container.images import ContainerImages, ImageMetadata, make_passable
from traforetto.worker.drivers.container.isolation import Isolation
from traforetto.worker.drivers.container.programs import own_program, run_program
from traforetto.worker.drivers.container.saved_layers import OverlayLayers
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.container.shared_memory import ShrinkRequest
from traforetto.worker.drivers.container.volume_mount import VolumeMount
from traforetto.worker.drivers.forked.guests import ForkedGuests
from traforetto.worker.errors import DriverError, MountPathError
from traforetto.worker.host import disk_image
from traforetto.worker.host.disk_image import MountedImage
from traforetto.worker.host.trees import remove_tree

log = structlog.get_logger()

_PROBE_SECONDS = 30
_FIRST_COMMAND_SECONDS = 0.1
_COLLECT_SECONDS = 600
_PAUSED = "paused-for-fork"


class ContainerDriver(ForkedGuests):
    capabilities = Capabilities(
        own_kernel=False,
        builtin_server=True,
        enforces_network=True,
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
        self._upkeep_began = False

    async def probe(self) -> Probe:
        if sys.platform != "linux":
            fix = f"install tart or qemu, {host.NO_ISOLATION}"
            return Probe(False, "containers need Linux namespaces", fix)
        if any(self.folder.resolve().is_relative_to(f"/{share}") for share in host_image.shares()):
            return Probe(False, "guests could read a state folder there", "choose a --state-dir outside /usr")
        disks_failure = await self._prepare_disks()
        parents, failures = await asyncio.to_thread(find_parents, self._settings.container_cgroup), {}
        for choice in product([parents, []] if parents else [[]], self._owners):
            self._cgroup_parents, self._images.owners = choice
            if (failure := await self._trial()) is None:
                break
            failures[bool(self._cgroup_parents), self._images.owners.scheme] = failure
        else:
            failure = failures[False, "single"]
            return Probe(False, f"a trial container did not start: {failure}", host.fix_for(failure))
        limits_memory = any("memory" in parent.controllers for parent in self._cgroup_parents)
        self.capabilities = replace(self.capabilities, can_shrink=limits_memory)
        self._begin_upkeep()
        await self._find_cores_in_use()
        scheme, warnings = self._images.owners.scheme, []
        if failure := failures.get((True, "single")):
            warnings.append(f"a trial container did not start in a cgroup: {failure}")
        failure = failures.get((bool(self._cgroup_parents), self._owners[0].scheme))
        warnings += host.about_accounts(scheme, self._settings.container_uid, failure)
        warnings += host.about_network(self._network_failure)
        warnings += host.about_disks(self._settings.container_disk_mib, disks_failure)
        warnings += host.shortfalls(self._cgroup_parents, scheme)
        detail = "Linux namespaces on a copy-on-write root"
        missing = tuple(host.missing_walls(self._settings, self._cgroup_parents, scheme))
        return Probe(True, detail, warnings=tuple(warnings), default_image="host", missing_walls=missing)

    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        return await self._images.resolve(image, permit)

    async def start(self, spec: GuestSpec) -> None:
        folder, image = self.folder_of(spec.guest_id), self._images.facts(spec.image_version)
        if self.pid_file(spec.guest_id).live_pid() is not None:
            await self.stop(spec)
        elif folder.exists():
            await self.end_processes(spec.guest_id)
        if image.scheme not in (owners.scheme for owners in self._owners):
            needed = "root, with no container_uid" if image.scheme == "own" else "a user with subordinate ids"
            raise DriverError(f"its files have several owners, so its worker has to run as {needed} again")
        top = await self._make_disk(spec, image.scheme, self.capabilities.makes_disk_images)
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
            cgroups=list(cgroup.places),
            cores=self._cores.give(spec.guest_id, spec.cpu),
            memory_mib=spec.memory_mib,
            processes=processes,
            disk_mib=self._settings.container_disk_mib,
        )
        if spec.saved is not None:
            image = ImageMetadata.of(spec.saved.config, on_host=bool(image.shares))
        said = await self.launch(
            spec, {"container": isolation, "workdir": image.workdir, "environment": image.environment}
        )
        self._network_failure = said["network_failure"]
        if own_disk is not None:
            own_disk.limit(self.disk_limit_bytes)  # only now, as an overlay needs a little room to mount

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
        self._cores.take_back(guest_id)

    async def close(self) -> None:
        await self._disks.close()
        await self._tasks.close()
        await super().close()

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        if spec.guest_id not in self._being_copied:
            await self.refuse_writes(spec.guest_id, None)
        cgroup = self._cgroup(spec.guest_id)
        if not cgroup.has("freezer") or self.pid_file(spec.guest_id).live_pid() is None:
            return await super().hibernate(spec)
        await cgroup.freeze()
        if cgroup.has("memory"):
            held_bytes = cgroup.unreclaimable_bytes()
        else:
            _, held_bytes = await asyncio.to_thread(self.sum_processes, spec.guest_id)
        return Hibernation(keeps_processes=True, holds_memory=True, held_bytes=held_bytes)

    async def wake(self, spec: GuestSpec) -> None:
        if (cgroup := self._cgroup(spec.guest_id)).has("freezer"):
            cgroup.thaw()
        else:
            await super().wake(spec)
        (self.folder_of(spec.guest_id) / _PAUSED).unlink(missing_ok=True)

    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        scheme = self._images.facts(child.image_version).scheme
        if self._disks.image_of(parent.guest_id) is not None:
            # The parent holds more than the limit if that has been lowered since.
            used = (await self.stored(parent.guest_id)).total_bytes
            self._make_folder(child)
            await self._disks.make_image(child.guest_id, max(self.disk_limit_bytes, used))
        top = await self._make_disk(child, scheme, as_image=False)
        async with self._held_still(parent) as disk:
            (await run_program(*own_program("layers"), "copy", disk, top / "disk")).checked()
        await self._disks.flush_and_release(child.guest_id, None)

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        async with self._held_still(spec) as disk:
            await self.layers.copy(spec, disk, layer_id, rests_on)

    def image_config(self, spec: GuestSpec) -> ImageConfig:
        facts = self._images.facts(spec.image_version)
        if facts.config is None:  # an older worker kept no more than this
            return ImageConfig(env=facts.environment, workdir=facts.workdir)
        return facts.config

    async def mount(self, spec: GuestSpec, source: Path, path: str, read_only: bool) -> None:
        image = self._images.facts(spec.image_version)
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
        async with self._zygote.child({"volume": plan}, {"in_the_way"}) as (said, _):
            if said["in_the_way"] is not None:
                raise MountPathError(f"nothing can be mounted at {path[:200]!r}: {said['in_the_way']}")

    async def shrink(self, spec: GuestSpec) -> bool:
        cgroup = self._cgroup(spec.guest_id)
        if cgroup.memory_bytes() > spec.memory_mib * MIB // 2:
            return False
        await asyncio.to_thread(
            cgroup.limit_memory, spec.memory_mib
        )  # the kernel may first have to drop cached files
        self.pid_file(spec.guest_id).signal(signal.SIGUSR1)
        self._tasks.spawn(self._lower_shared_memory(spec), detached=True)
        return True

    async def _lower_shared_memory(self, spec: GuestSpec) -> None:
        """It takes a process, and only spares the guest harm from itself, so its first command goes ahead."""
        await asyncio.sleep(_FIRST_COMMAND_SECONDS)
        if (pid := self.pid_file(spec.guest_id).live_pid()) is not None:
            with suppress(DriverError, OSError):  # it is being deleted
                async with self._zygote.child(
                    {"shrunk": ShrinkRequest(pid=pid, memory_mib=spec.memory_mib)}, {"lowered"}
                ):
                    pass

    async def measure(self, spec: GuestSpec) -> ResourceUsage:
        cgroup = self._cgroup(spec.guest_id)
        if cgroup.has("cpuacct") and cgroup.has("memory"):
            cpu_seconds, memory_bytes = cgroup.cpu_seconds(), cgroup.memory_bytes()
        else:
            cpu_seconds, memory_bytes = await asyncio.to_thread(self.sum_processes, spec.guest_id)
        return ResourceUsage(cpu_seconds, memory_bytes)

    async def stored(self, guest_id: str) -> GuestDiskUsage:
        if self._disks.image_of(guest_id) is not None:
            if self.pid_file(guest_id).live_pid() is not None:
                await self._disks.mount(guest_id)  # an earlier worker started it
            async with self._disks.borrowed(guest_id) as image:
                assert image is not None
                used = image.usage()
            return GuestDiskUsage(used.total_bytes, files=used.files, in_one_file=True)
        commands = await asyncio.to_thread(self._commands, guest_id)
        server = self.pid_file(guest_id).live_pid() if self._owners[0].scheme == "subordinate" else None
        named, unnamed = await asyncio.gather(
            usage.tree_usage(self.folder_of(guest_id) / "disk"),
            usage.unnamed_of([process.pid for process in commands], server),
        )
        return GuestDiskUsage(named.size_bytes + unnamed, unnamed, files=named.files)

    def disk_image(self, guest_id: str) -> MountedImage | None:
        return self._disks.mounted.get(guest_id)

    async def refuse_writes(self, guest_id: str, full: FullFolders | None) -> None:
        await self._disks.guard(guest_id, self.pid_file(guest_id).live_pid() if full else None, full)

    def report_overrun(self, guest_id: str) -> None:
        self._disks.report_overrun(guest_id)

    async def cached_images(self) -> list[CachedImage]:
        return await self._images.cached()

    async def evict_image(self, version: str) -> None:
        await self._images.evict(version)

    def oom_kills(self, spec: GuestSpec) -> int:
        return self._cgroup(spec.guest_id).oom_kills()

    def _cgroup(self, guest_id: str) -> Cgroup:
        if guest_id not in self._cgroups:
            self._cgroups[guest_id] = Cgroup(self.folder_of(guest_id) / "cgroup.json")
        return self._cgroups[guest_id]

    async def _prepare_disks(self) -> str | None:
        """Find out whether new guests can have disk images, and give the reason if not."""
        for flag in self.folder.glob("guests/*/over-budget"):
            os.truncate(flag, 0)  # the server of a guest from state format 3 forbids writes while this is set
        make_passable(self.folder)
        failure: str | None = "container_disk_images is off"
        if self._settings.container_disk_images:
            failure = await asyncio.to_thread(disk_image.why_unavailable, self.folder)
        self.capabilities = replace(self.capabilities, makes_disk_images=failure is None)
        return failure

    def _make_folder(self, spec: GuestSpec) -> Path:
        folder = self.folder_of(spec.guest_id)
        make_passable(folder.parent, folder)
        if not (folder / "image").is_symlink():
            (folder / "image").symlink_to(f"../../images/{spec.image_version}")  # keeps it from collection
        return folder

    async def _make_disk(self, spec: GuestSpec, scheme: ids.Scheme, as_image: bool) -> Path:
        """Give the top of a guest's disk, ready to be mounted. If it has none, make one of this kind."""
        folder = self._make_folder(spec)
        is_new = not (folder / "disk").exists() and self._disks.image_of(spec.guest_id) is None
        if is_new and as_image:
            await self._disks.make_image(spec.guest_id, self.disk_limit_bytes)
        top = await self._disks.mount(spec.guest_id)
        if (image := self.disk_image(spec.guest_id)) is not None:
            image.limit(None)
            (folder / disks.MOUNT_POINT).mkdir(exist_ok=True)
        if not is_new:
            await remove_tree(top / "work")  # an overlay refuses one that a volatile overlay has used
        for name in ("disk", "work"):
            (top / name).mkdir(exist_ok=True)
            (top / name).chmod(0o700 if scheme == "own" else 0o711)  # its set-id programs are truly root's
        return top

    @asynccontextmanager
    async def _held_still(self, spec: GuestSpec) -> AsyncIterator[Path]:
        """Gives its disk."""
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

    async def _trial(self) -> str | None:
        """Why a container does not start, if it does not."""
        # A guest that is running is proof enough, and its worker may have no room for one more.
        controllers = [parent.controllers for parent in self._cgroup_parents]
        for guest_id, live in (await self.list()).items():
            if live and [place.controllers for place in self._cgroup(guest_id).places] == controllers:
                with suppress(OSError, DriverError):
                    version = (self.folder_of(guest_id) / "image").readlink().name
                    if self._images.facts(version).scheme == self._images.owners.scheme:
                        return None
        guest_id = new_id("probe")
        try:
            # Not under the deadline: a busy machine builds it slowly, and the next trial isolates less.
            version = await self.resolve("host")
            spec = GuestSpec(
                guest_id=guest_id,
                virtualization="container",
                image="host",
                image_version=version,
                cpu=1,
                memory_mib=128,
            )
            try:
                async with asyncio.timeout(_PROBE_SECONDS):
                    await self.start(spec)
            finally:
                await self.destroy(guest_id)
        except (DriverError, OSError) as error:
            return str(error) or f"it took over {_PROBE_SECONDS} s"
        return None

    def _commands(self, guest_id: str) -> list[psutil.Process]:
        """Its cgroup names them at once. Otherwise all of the host's processes have to be read."""
        if (server := self.pid_file(guest_id).live_pid()) is None:
            return []
        if (pids := Cgroup(self.folder_of(guest_id) / "cgroup.json").pids()) is None:
            return self.processes(guest_id)[1:]
        found = []
        for pid in set(pids) - {server}:
            with suppress(psutil.NoSuchProcess):
                found.append(psutil.Process(pid))
        return found

    async def _find_cores_in_use(self) -> None:
        for guest_id in await self.list():
            with suppress(ProcessLookupError):
                if (pid := self.pid_file(guest_id).live_pid()) is not None:
                    self._cores.note(guest_id, list(os.sched_getaffinity(pid)))

    def _begin_upkeep(self) -> None:
        if not self._upkeep_began:
            self._upkeep_began = True
            self._tasks.keep_running("container_images", self._collect_images)

    async def _collect_images(self) -> None:
        while True:
            await asyncio.sleep(min(_COLLECT_SECONDS, self._settings.container_image_keep_seconds))
            try:
                links = [folder / "image" for folder in self.folder.glob("guests/*")]
                links += self.folder.glob("saved/*/image")
                await self._images.collect({link.readlink().name for link in links if link.is_symlink()})
            except (DriverError, OSError) as error:
                log.warning("container_upkeep_failed", reason=str(error))
