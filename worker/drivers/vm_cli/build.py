"""Builds the `vetu` and `tart` drivers from settings."""

from pathlib import Path

from traforetto.common.models import Virtualization
from traforetto.worker.drivers.base import Driver
from traforetto.worker.drivers.vm_cli.settings import VmCliSettings


def build(settings: VmCliSettings, state_dir: Path, instance_id: str) -> dict[Virtualization, Driver]:
    return {}
