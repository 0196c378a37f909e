"""The base class of the `qemu` and `cloud-hypervisor` drivers: images, disks, forks and saved layers."""

from abc import abstractmethod
from pathlib import Path
from typing import Generic, TypeVar

from traforetto.common.api.nix import is_nix
from traforetto.worker.capabilities import Capabilities
from traforetto.worker.drivers import base
from traforetto.worker.drivers.base import CachedImage, Driver, GuestDiskUsage, GuestSpec, Probe
from traforetto.worker.drivers.vm.nix.images import NixImages, missing_nix_program
from traforetto.worker.drivers.vm.settings import VmImageSettings
from traforetto.worker.drivers.vm.shared.disks import DISK, BaseImages, make_disk_on
from traforetto.worker.drivers.vm.shared.images import DEFAULT_IMAGE, VmImage, find_image, image_names
from traforetto.worker.drivers.vm.shared.machine import Vm
from traforetto.worker.drivers.vm.shared.saved_layers import Qcow2Layers
from traforetto.worker.errors import ImageError
from traforetto.worker.host.trees import file_bytes

BUILD = "traforetto image build"

MachineT = TypeVar("MachineT", bound=Vm)


class VmDriver(Driver, Generic[MachineT]):
    capabilities = Capabilities(
        own_kernel=True,
        proxies_network=True,
        fetches_nix=True,
        can_hibernate=True,
        can_fork=True,
        can_save=True,
        caches_images=True,
        pauses_when_full=True,
    )
    layers: Qcow2Layers

    def __init__(self, settings: VmImageSettings, folder: Path, machine: type[MachineT]) -> None:
        self._images_dir = settings.qemu_images_dir
        self._fetches_nix = bool(settings.nix_caches)
        self._guests = folder / "guests"
        self._nix = NixImages(settings, folder / "nix")
        self._bases = BaseImages(settings.qemu_images_dir, folder / "bases", self._nix)
        self._being_copied: set[Path] = set()
        self._machine_class = machine
        self.layers = Qcow2Layers(folder / "saved")

    async def resolve(self, image: str, permit: base.PullPermit = base.unlimited_pull) -> str:
        return await self._bases.pin(image, permit)

    async def cached_images(self) -> list[CachedImage]:
        return self._bases.cached()

    async def evict_image(self, version: str) -> None:
        await self._bases.evict(version)

    async def stored(self, guest_id: str) -> GuestDiskUsage:
        folder = self._machine(guest_id).folder
        return GuestDiskUsage(file_bytes(folder.glob("*")), memory_bytes=file_bytes(folder.glob("memory*")))

    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        await self._copy_disk(self._machine(parent.guest_id), self._new_machine(child).folder)

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        await self._copy_disk(self._machine(spec.guest_id), self.layers.make(layer_id))
        await self.layers.commit(layer_id, spec, rests_on)

    @abstractmethod
    async def _copy_disk(self, source: MachineT, target: Path) -> None:
        """Copy a guest's disk into a folder. The guest is in any state, and stays in it."""

    def _image_obstacle(self) -> Probe | None:
        if self._fetches_nix and (program := missing_nix_program()):
            return Probe(False, f"{program} is not installed", "sudo apt-get install nix-bin")
        try:
            if self._default_image() is None and not self._fetches_nix:
                return Probe(False, f"there is no VM image in {self._images_dir}", BUILD)
        except ImageError as error:
            return Probe(False, str(error), BUILD)
        return None

    def _default_image(self) -> VmImage | None:
        if not (names := image_names(self._images_dir)):
            return None
        return find_image(self._images_dir, DEFAULT_IMAGE if DEFAULT_IMAGE in names else names[0])

    async def _prepare(self, spec: GuestSpec) -> None:
        """Ready a guest for a boot: a disk if it has none, and new keys."""
        machine = self._new_machine(spec)
        folder = machine.folder
        if is_nix(spec.image):
            await self._nix.hold(spec.image, folder)
        if not (folder / DISK).exists():
            if spec.layers:
                await make_disk_on(self.layers.base_at(spec.layers[-1]), folder)
            else:
                await self._bases.make_disk(spec.image, spec.image_version, folder)
        machine.make_keys()

    def _machine(self, guest_id: str) -> MachineT:
        return self._machine_class(self._guests / guest_id)

    def _new_machine(self, spec: GuestSpec) -> MachineT:
        machine = self._machine(spec.guest_id)
        machine.folder.mkdir(0o700, parents=True, exist_ok=True)
        return machine

    async def list(self) -> dict[str, bool]:
        return {folder.name: self._machine_class(folder).live for folder in self._guests.glob("*")}
