"""Settings of the `cloud-hypervisor` driver."""

from pydantic import Field

from traforetto.common.settings import UserPath
from traforetto.worker.drivers.vm.qemu.settings import VmImageSettings


class CloudHypervisorSettings(VmImageSettings):
    cloud_hypervisor_path: UserPath | None = Field(
        None, description="The cloud-hypervisor program. Default: the one on PATH."
    )
