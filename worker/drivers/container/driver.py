"""The `container` driver."""

import asyncio
import os
import sys
from pathlib import Path

from traforetto.common.ids import new_id
from traforetto.worker.drivers.base import DriverError, GuestSpec, ImageError, Probe, Traits
from traforetto.worker.drivers.container import host_image
from traforetto.worker.drivers.container.enter import Walls
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.forked import ForkedGuests
from traforetto.worker.drivers.trees import remove_tree

_UNUSED_UID = 1_900_000_000  # in the range that systemd leaves unassigned
_NOBODY = 65534
_PROBE_SECONDS = 30
_NO_ISOLATION = "or, with no isolation at all: traforetto dev --default-virtualization process"


class ContainerDriver(ForkedGuests):
    traits = Traits(own_kernel=False, enforces_network=True, builtin_server=True)

    def __init__(self, settings: ContainerSettings, folder: Path) -> None:
        super().__init__(folder, "container")
        self._images = folder / "images"
        self._host_id = (settings.container_uid or _default_host_id()) if os.geteuid() == 0 else None
        self._building = asyncio.Lock()

    async def probe(self) -> Probe:
        if sys.platform != "linux":
            return Probe(False, "containers need Linux namespaces", f"install tart or qemu, {_NO_ISOLATION}")
        if self.folder.resolve().parts[1] in host_image.shares():
            return Probe(False, "guests could read a state folder there", "choose a --state-dir outside /usr")
        guest_id = new_id("probe")
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                version = await self.resolve("host")
                await self.start(
                    GuestSpec(
                        guest_id=guest_id,
                        virtualization="container",
                        image="host",
                        image_version=version,
                        cpu=1,
                        memory_mib=128,
                    )
                )
        except (DriverError, OSError) as error:
            return Probe(False, f"a trial container did not start: {error}", _fix_for(str(error)))
        finally:
            await self.destroy(guest_id)
        return Probe(True, "Linux namespaces on a copy-on-write root", default_image="host")

    async def resolve(self, image: str) -> str:
        if image != "host":
            raise ImageError(f"there is no container image {image!r}; the one on offer is 'host'")
        version = host_image.version()
        async with self._building:
            if not (self._images / version).exists():
                self._make_passable(self._images)
                await asyncio.to_thread(host_image.build, self._images / version, self._host_id)
        return version

    async def start(self, spec: GuestSpec) -> None:
        folder = self.folder_of(spec.guest_id)
        shares = host_image.shares()
        if (folder / "work").exists():
            await remove_tree(folder / "work")  # a volatile overlay will not mount on a used one
        for passable in (folder.parent, folder, folder / "disk", folder / "work"):
            self._make_passable(passable)
        for name in (
            "root",
            *(f"{kind}/{layer}" for kind in ("disk", "work") for layer in ("root", *shares)),
        ):
            (folder / name).mkdir(exist_ok=True)
            if self._host_id is not None:
                os.chown(folder / name, self._host_id, self._host_id)
        walls = Walls(
            base=str(self.folder),
            guest=str(folder.relative_to(self.folder)),
            image=f"images/{spec.image_version}",
            shares=shares,
            host_id=self._host_id,
            guest_id=host_image.GUEST_UID,
            shm_mib=spec.memory_mib // 2,
        )
        await self.launch(
            spec, {"container": walls, "workdir": host_image.HOME, "environment": host_image.ENVIRONMENT}
        )

    async def end_processes(self, guest_id: str) -> None:
        # The kernel ends a namespace's processes with its first one.
        await self.pid_file(guest_id).kill()

    def _make_passable(self, folder: Path) -> None:
        """The guest's user walks down from the driver's folder. The state folder above it stays private."""
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o711)
        self.folder.chmod(0o711)


def _default_host_id() -> int:
    """A root that is itself in a user namespace has only a few ids to give out."""
    try:
        ranges = [
            list(map(int, line.split())) for line in Path("/proc/self/uid_map").read_text().splitlines()
        ]
    except FileNotFoundError:
        return _NOBODY
    return _UNUSED_UID if any(first <= _UNUSED_UID < first + count for first, _, count in ranges) else _NOBODY


def _fix_for(failure: str) -> str:
    for setting, blocking, allowing in (
        ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
        ("kernel.unprivileged_userns_clone", "0", "1"),
        ("user.max_user_namespaces", "0", "15000"),
    ):
        path = Path("/proc/sys", *setting.split("."))
        if path.exists() and path.read_text().strip() == blocking:
            return f"allow user namespaces: sudo sysctl -w {setting}={allowing}; {_NO_ISOLATION}"
    if "overlay" in failure:
        return "use Linux 5.12 or later, and a --state-dir on a local file system such as ext4 or xfs"
    return f"allow user namespaces (in Docker: --privileged), {_NO_ISOLATION}"
