import pytest

from tests.contract.driver import DriverContract

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


class TestQemu(DriverContract):
    virtualization = "qemu"

    @pytest.fixture
    def driver_settings(self, images_dir):
        return {"qemu_images_dir": images_dir, "qemu_acceleration": "off"}
