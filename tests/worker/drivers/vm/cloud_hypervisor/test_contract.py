"""The driver suite, on the stand-in or with --real-hypervisor on the real program."""

import pytest

from tests.contract.driver import DriverContract
from tests.harness.stand_ins.cloud_hypervisor.stand_in import processes_in
from tests.harness.waiting import eventually

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


class TestCloudHypervisor(DriverContract):
    virtualization = "cloud-hypervisor"

    @pytest.fixture
    def driver_settings(self, program, images_dir, tmp_path):
        yield {"qemu_images_dir": images_dir, **program}
        eventually(lambda: not processes_in(tmp_path))
