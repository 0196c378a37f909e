"""Builds every driver that a worker can have, and joins their settings."""

from pathlib import Path

from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.container.driver import ContainerDriver
from traforetto.worker.drivers.container.settings import ContainerSettings
from traforetto.worker.drivers.kubernetes.driver import KubernetesDriver
from traforetto.worker.drivers.kubernetes.settings import KubernetesSettings
from traforetto.worker.drivers.process import ProcessDriver
from traforetto.worker.drivers.vm.cloud_hypervisor.driver import CloudHypervisorDriver
from traforetto.worker.drivers.vm.qemu.driver import QemuDriver
from traforetto.worker.drivers.vm.settings import CloudHypervisorSettings, QemuSettings, VmCliSettings
from traforetto.worker.drivers.vm.tart.driver import TartDriver
from traforetto.worker.drivers.vm.vetu.driver import VetuDriver


class DriverSettings(
    ContainerSettings, KubernetesSettings, CloudHypervisorSettings, QemuSettings, VmCliSettings
):
    """Every driver's settings together."""


def build_drivers(settings: DriverSettings, state_dir: Path, instance_id: str) -> dict[str, Driver]:
    """Make the drivers, by name, without touching the host. Each keeps its files in `state_dir/NAME`."""
    return {
        "vetu": VetuDriver(settings, state_dir / "vetu", instance_id),
        "tart": TartDriver(settings, state_dir / "tart", instance_id),
        "qemu": QemuDriver(settings, state_dir / "qemu"),
        "cloud-hypervisor": CloudHypervisorDriver(settings, state_dir / "cloud-hypervisor"),
        "container": ContainerDriver(settings, state_dir / "container", instance_id),
        "kubernetes": KubernetesDriver(settings, state_dir / "kubernetes", instance_id),
        "process": ProcessDriver(state_dir / "process"),
    }
