"""Commands through kills of the worker. It takes minutes under emulation, so it runs only when it is named."""

import signal

import pytest

from tests.contract.survival import RestartContract, SurvivalContract, outage_of

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


class TestKilled(SurvivalContract, RestartContract):
    lines = 200_000

    @pytest.fixture
    def outage(self, fleet):
        return outage_of(fleet, fleet.workers[0], signal.SIGKILL)
