"""Builds the `vetu` and `tart` drivers from settings."""

from pathlib import Path

from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.vm.cli.settings import VmCliSettings
from traforetto.worker.drivers.vm.cli.tool import Tool
from traforetto.worker.drivers.vm.tart.driver import TartDriver
from traforetto.worker.drivers.vm.vetu.driver import VetuDriver
from traforetto.worker.drivers.vm.vetu.tool import VetuTool


def build(settings: VmCliSettings, state_dir: Path, instance_id: str) -> dict[str, Driver]:
    vetu = VetuTool(settings.vetu_path, settings.vm_command_timeout_seconds)
    tart = Tool("tart", settings.tart_path, settings.vm_command_timeout_seconds)
    return {
        "vetu": VetuDriver(vetu, settings, state_dir / "vetu", instance_id),
        "tart": TartDriver(tart, settings, state_dir / "tart", instance_id),
    }
