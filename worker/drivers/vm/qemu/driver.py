"""The `qemu` driver: starts, hibernates and forks QEMU guests, and chooses between KVM or HVF and emulation."""

import asyncio
from contextlib import suppress
from pathlib import Path

import structlog
from asyncssh import SSHClientConnection

from traforetto.common.api.nix import is_nix
from traforetto.worker.drivers.base import CachedImage, GuestSpec, Hibernation, Probe
from traforetto.worker.drivers.vm.qemu.boot_snapshots import MAX_MEMORY_MIB, BootSnapshots
from traforetto.worker.drivers.vm.qemu.emulator import INSTALL, NATIVE, Accelerator, Emulator, Hardware
from traforetto.worker.drivers.vm.qemu.live_copy import copy_live_disk
from traforetto.worker.drivers.vm.qemu.machine import QemuMachine
from traforetto.worker.drivers.vm.settings import QemuSettings
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK, copy_resting_disk
from traforetto.worker.drivers.vm.shared.driver import BUILD, VmDriver
from traforetto.worker.drivers.vm.shared.images import VmImage, read_image
from traforetto.worker.errors import DriverError
from traforetto.worker.host.trees import remove_tree

log = structlog.get_logger()

_TRIAL_SECONDS = {"auto": 5, "required": 60}  # nested KVM is slow, and an operator who asks for it will wait
_PROBE_SECONDS = 90


class QemuDriver(VmDriver[QemuMachine]):
    def __init__(self, settings: QemuSettings, folder: Path) -> None:
        super().__init__(settings, folder, QemuMachine)
        self._settings = settings
        self._snapshots = BootSnapshots(folder / "boots")
        # A boot's login is kept for the next `connect`: under emulation, one is a tenth of a restore.
        self._logins: dict[str, SSHClientConnection] = {}
        self._emulator: Emulator | None = None
        self._choice: tuple[Accelerator, str | None] | None = None
        self._emulated_images: dict[str, tuple[Accelerator, str | None]] = {}

    async def probe(self) -> Probe:
        if program := Emulator.missing_program():
            return Probe(False, f"{program} is not installed", f"{INSTALL} && {BUILD}")
        try:
            if obstacle := self._image_obstacle():
                return obstacle
            default = self._default_image()
            async with asyncio.timeout(_PROBE_SECONDS):
                emulator = await self._find_emulator()
                # With only Nix images there is no kernel to try before the first boot.
                accelerator, why_emulated = await self._accelerator(default) if default else (None, None)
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
        detail = f"QEMU {emulator.release}"
        if accelerator:
            detail += " with " + ("emulation" if accelerator == "tcg" else accelerator.upper())
        return Probe(True, detail, None, tuple(warnings), default.folder.name if default else None)

    async def start(self, spec: GuestSpec) -> None:
        await self.stop(spec)
        machine, emulator = self._machine(spec.guest_id), await self._find_emulator()
        restorable = self._is_restorable(spec) and not (machine.folder / DISK).exists()
        await self._prepare(spec)
        accelerator, _ = await self._accelerator(read_image(machine.folder / BASE))
        machine.choose(Hardware(board=emulator.board, accelerator=accelerator, pauses=restorable))
        if not restorable:
            login = await machine.boot(emulator, spec)
        elif restored := await self._snapshots.restore(machine, emulator, spec):
            login = restored
        else:
            await self._prepare(spec)
            login = await self._snapshots.boot(machine, emulator, spec)
        self._logins[spec.guest_id] = login

    async def connect(self, spec: GuestSpec) -> SSHClientConnection:
        login = self._logins.pop(spec.guest_id, None)
        if login and not login.is_closed():
            return login
        machine = self._machine(spec.guest_id)
        # A copy has the guest's one monitor, and sees to this when it ends.
        if machine.folder not in self._being_copied and await machine.retry_writes():
            await machine.set_clock()
        return await machine.connect()

    async def resume_if_space(self, spec: GuestSpec) -> None:
        machine = self._machine(spec.guest_id)
        while await machine.retry_writes():
            await machine.set_clock()
            await machine.flush_disk()

    async def stop(self, spec: GuestSpec) -> None:
        self._drop_login(spec.guest_id)
        machine = self._machine(spec.guest_id)
        await machine.end()
        await machine.discard_memory()

    async def hibernate(self, spec: GuestSpec) -> Hibernation:
        self._drop_login(spec.guest_id)
        return await self._machine(spec.guest_id).hibernate()

    async def wake(self, spec: GuestSpec) -> None:
        await self._machine(spec.guest_id).wake(await self._find_emulator(), spec)

    async def destroy(self, guest_id: str) -> None:
        self._drop_login(guest_id)
        machine = self._machine(guest_id)
        await machine.kill()
        await remove_tree(machine.folder)

    async def close(self) -> None:
        for guest_id in list(self._logins):
            self._drop_login(guest_id)

    async def cached_images(self) -> list[CachedImage]:
        """The images and their boot snapshots. The worker asks often, so useless snapshots are dropped here."""
        self._drop_useless_snapshots()
        return await super().cached_images() + self._snapshots.cached()

    async def evict_image(self, version: str) -> None:
        self._snapshots.evict(version)
        await super().evict_image(version)
        self._drop_useless_snapshots()

    def _drop_useless_snapshots(self) -> None:
        images = self._bases.cached() if self._settings.qemu_boot_snapshots else []
        self._snapshots.keep_only({image.version for image in images})

    def _drop_login(self, guest_id: str) -> None:
        if login := self._logins.pop(guest_id, None):
            login.abort()

    async def _copy_disk(self, source: QemuMachine, target: Path) -> None:
        if not source.live or source.has_saved_memory:
            await copy_resting_disk(source.folder, target)
            return
        self._being_copied.add(source.folder)
        try:
            async with source.monitor() as monitor:
                await copy_live_disk(monitor, source.folder, target)
        except DriverError:
            # A copy that finds the disk full also pauses a guest that writes meanwhile.
            with suppress(DriverError, OSError):
                await source.retry_writes()
            raise
        finally:
            self._being_copied.discard(source.folder)

    def _is_restorable(self, spec: GuestSpec) -> bool:
        """Whether boot snapshots apply. Saved and Nix images are clients', and nothing of a client may be in one."""
        operators = spec.saved is None and not is_nix(spec.image)
        return self._settings.qemu_boot_snapshots and operators and spec.memory_mib <= MAX_MEMORY_MIB

    async def _find_emulator(self) -> Emulator:
        self._emulator = self._emulator or await Emulator.find()
        return self._emulator

    async def _accelerator(self, image: VmImage) -> tuple[Accelerator, str | None]:
        """The accelerator to use, with the reason if it is emulation. A trial boots `image`'s kernel.

        The probe's trial holds for the worker. A client's kernel may be at fault itself, so its failure
        holds only for its own image.
        """
        if choice := self._choice or self._emulated_images.get(image.version):
            return choice
        setting, emulator = self._settings.qemu_acceleration, await self._find_emulator()
        reason: str | None = "qemu_acceleration is off"
        if setting != "off":
            reason = await emulator.why_not_native(image, _TRIAL_SECONDS[setting])
        if reason and setting == "required":
            raise DriverError(f"{NATIVE.upper()} is required, and {reason}")
        choice = ("tcg" if reason else NATIVE, reason)
        if reason and setting != "off" and image.folder.parent != self._settings.qemu_images_dir:
            log.warning("image_emulated", image_version=image.version, reason=reason)
            self._emulated_images[image.version] = choice
        else:
            self._choice = choice
        return choice
