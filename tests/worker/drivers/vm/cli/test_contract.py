"""The driver suite on both stand-ins, or with --real-hypervisor on the real tool."""

import pytest

from tests.contract.driver import DriverContract
from tests.harness.stand_ins.stand_in import StandIn


class VmCliContract(DriverContract):
    guest_os = "linux"

    @pytest.fixture
    def driver_settings(self, request, tmp_path):
        if request.config.getoption("--real-hypervisor") == self.virtualization:
            yield {}
            return
        with StandIn(self.virtualization, tmp_path / "tool", os=self.guest_os) as tool:
            yield tool.driver_settings()
            assert (tool.vms(), tool.live_calls()) == ([], [])


class TestVetu(VmCliContract):
    virtualization = "vetu"


class TestTart(VmCliContract):
    virtualization = "tart"
    guest_os = "darwin"
