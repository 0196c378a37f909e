"""Builds the `qemu` driver from settings."""

from pathlib import Path

from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.vm.qemu.driver import QemuDriver
from traforetto.worker.drivers.vm.qemu.settings import QemuSettings


def build(settings: QemuSettings, state_dir: Path, instance_id: str) -> dict[str, Driver]:
    return {"qemu": QemuDriver(settings, state_dir / "qemu")}
