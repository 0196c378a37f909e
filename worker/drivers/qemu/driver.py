"""The `qemu` driver."""

import asyncio
from pathlib import Path

from asyncssh import SSHClientConnection

from traforetto.common.storage import ImageConfig
from traforetto.worker.drivers.base import (
    CachedImage,
    DriverError,
    GuestSpec,
    Hibernation,
    ImageError,
    Probe,
    PullPermit,
    Stored,
    Traits,
    unlimited_pull,
)
from traforetto.worker.drivers.qemu.booting import boot
from traforetto.worker.drivers.qemu.disks import (
    BASE,
    DISK,
    Bases,
    copy_live_disk,
    copy_resting_disk,
    make_disk_on,
)
from traforetto.worker.drivers.qemu.emulator import (
    INSTALL,
    NATIVE,
    Accelerator,
    Emulator,
    Hardware,
    find_emulator,
    missing_program,
)
from traforetto.worker.drivers.qemu.images import DEFAULT_IMAGE, Image, find_image, image_names, read_image
from traforetto.worker.drivers.qemu.machine import Machine
from traforetto.worker.drivers.qemu.memory import SavedMemory
from traforetto.worker.drivers.qemu.saved_layers import SavedLayers
from traforetto.worker.drivers.qemu.settings import QemuSettings
from traforetto.worker.drivers.trees import file_bytes, remove_tree

_TRIAL_SECONDS = {"auto": 5, "required": 60}  # nested KVM is slow, and an operator who asks for it will wait
_PROBE_SECONDS = 90
_BOOT_SECONDS = 240  # below the worker's usual deadline, so that the error can show the console
_BUILD = "traforetto image build"


class QemuDriver:
    traits = Traits(own_kernel=True, enforces_network=True)

    def __init__(self, settings: QemuSettings, folder: Path) -> None:
        self._settings = settings
        self._guests = folder / "guests"
        self._bases = Bases(settings.qemu_images_dir, folder / "bases")
        self.layers = SavedLayers(folder / "saved")
        self._emulator: Emulator | None = None
        self._choice: tuple[Accelerator, str | None] | None = None

    async def probe(self) -> Probe:
        images_dir = self._settings.qemu_images_dir
        if program := missing_program():
            return Probe(False, f"{program} is not installed", f"{INSTALL} && {_BUILD}")
        try:
            if not (names := image_names(images_dir)):
                return Probe(False, f"there is no VM image in {images_dir}", _BUILD)
            default = DEFAULT_IMAGE if DEFAULT_IMAGE in names else names[0]
            async with asyncio.timeout(_PROBE_SECONDS):
                accelerator, why_emulated = await self._accelerator(find_image(images_dir, default))
                emulator = await self._find_emulator()
        except ImageError as error:
            return Probe(False, str(error), _BUILD)
        except TimeoutError:
            return Probe(False, f"QEMU did not answer in {_PROBE_SECONDS} s", INSTALL)
        except (DriverError, OSError) as error:
            required = self._settings.qemu_acceleration == "required" and self._emulator is not None
            return Probe(False, str(error), "set qemu_acceleration to auto" if required else INSTALL)
        warnings = []
        if why_emulated:
            warnings.append(f"guests are emulated, which is slow and a weaker wall: {why_emulated}")
        if not emulator.sandboxed:
            warnings.append("QEMU runs without a seccomp filter here")
        how = "emulation" if accelerator == "tcg" else accelerator.upper()
        return Probe(True, f"QEMU {emulator.release} with {how}", None, tuple(warnings), default)

    async def resolve(self, image: str, permit: PullPermit = unlimited_pull) -> str:
        return await self._bases.pin(image, permit)

    async def cached_images(self) -> list[CachedImage]:
        return self._bases.cached()

    async def evict_image(self, version: str) -> None:
        await self._bases.evict(version)

    async def stored(self, guest_id: str) -> Stored:
        folder = self._machine(guest_id).folder
        return Stored(file_bytes(folder.glob("*")), memory_bytes=file_bytes(folder.glob("memory*")))

    async def start(self, spec: GuestSpec) -> None:
        machine = self._new_machine(spec)
        await self.stop(spec)
        if not (machine.folder / DISK).exists():
            if spec.layers:
                await make_disk_on(self.layers.base_at(spec.layers[-1]), machine.folder)
            else:
                await self._bases.make_disk(spec.image, spec.image_version, machine.folder)
        emulator = await self._find_emulator()
        accelerator, _ = await self._accelerator(read_image(machine.folder / BASE))
        machine.set_up(Hardware(board=emulator.board, accelerator=accelerator))
        await boot(machine, emulator, spec, _BOOT_SECONDS)

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        return await self._machine(spec.guest_id).connect()

    async def stop(self, spec: GuestSpec) -> None:
        machine = self._machine(spec.guest_id)
        await machine.end()
        SavedMemory(machine).discard()

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        return await SavedMemory(self._machine(spec.guest_id)).save()

    async def wake(self, spec: GuestSpec) -> None:
        await SavedMemory(self._machine(spec.guest_id)).restore(await self._find_emulator(), spec)

    async def fork(self, parent: GuestSpec, child: GuestSpec) -> None:
        await self._copy_disk(parent, self._new_machine(child).folder)

    async def save(self, spec: GuestSpec, layer_id: str, rests_on: int) -> None:
        await self._copy_disk(spec, self.layers.make(layer_id))
        await self.layers.settle(layer_id, spec, rests_on)

    def image_config(self, spec: GuestSpec) -> ImageConfig:
        return ImageConfig()

    async def destroy(self, guest_id: str) -> None:
        machine = self._machine(guest_id)
        await machine.kill()
        await remove_tree(machine.folder)

    async def close(self) -> None:
        """It holds nothing open between calls."""

    async def _copy_disk(self, spec: GuestSpec, target: Path) -> None:
        source = self._machine(spec.guest_id)
        if source.live and not SavedMemory(source).exists:
            async with source.monitor() as monitor:
                await copy_live_disk(monitor, source.folder, target)
        else:
            await copy_resting_disk(source.folder, target)

    def _machine(self, guest_id: str) -> Machine:
        return Machine(self._guests / guest_id)

    def _new_machine(self, spec: GuestSpec) -> Machine:
        machine = self._machine(spec.guest_id)
        machine.folder.mkdir(0o700, parents=True, exist_ok=True)
        return machine

    async def _find_emulator(self) -> Emulator:
        self._emulator = self._emulator or await find_emulator()
        return self._emulator

    async def _accelerator(self, image: Image) -> tuple[Accelerator, str | None]:
        """With the reason, if it is emulation. The trial boots `image`'s kernel, once for each worker."""
        if self._choice is None:
            wish, emulator = self._settings.qemu_acceleration, await self._find_emulator()
            reason: str | None = "qemu_acceleration is off"
            if wish != "off":
                reason = await emulator.why_not_native(image, _TRIAL_SECONDS[wish])
            if reason and wish == "required":
                raise DriverError(f"{NATIVE.upper()} is required, and {reason}")
            self._choice = ("tcg" if reason else NATIVE, reason)
        return self._choice

    async def list(self) -> dict[str, bool]:
        return {folder.name: Machine(folder).live for folder in self._guests.glob("*")}
