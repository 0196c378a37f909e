"""Commands in containers, through a worker's death and a lost connection."""

import signal

import pytest

from tests.contract.survival import RestartContract, SurvivalContract, outage_of
from tests.harness.cluster import Cluster


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("survival")) as cluster:
        cluster.add_worker()
        yield cluster


@pytest.fixture
def guest(fleet):
    with fleet.api.create() as box:
        yield box


@pytest.fixture
def outage(fleet, request):
    return outage_of(fleet, fleet.workers[0], request.cls.how)


class TestKilled(SurvivalContract, RestartContract):
    how = signal.SIGKILL


class TestStopped:
    how, lines = signal.SIGTERM, SurvivalContract.lines
    test_output = SurvivalContract.test_busy_and_ended_commands_lose_nothing
    test_input = SurvivalContract.test_input_arrives_once_and_the_client_sees_no_error
    test_plain_socket = RestartContract.test_the_command_of_a_plain_socket_is_killed
    test_start = RestartContract.test_a_start_that_a_kill_cuts_off_runs_once


class TestCutOff(SurvivalContract):
    how = None
    test_start = RestartContract.test_a_start_that_a_kill_cuts_off_runs_once
