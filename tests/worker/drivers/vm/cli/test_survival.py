"""Commands under stock OpenSSH, through a worker's death and a lost connection, with each kind of `sh`."""

import signal

import pytest

from tests.contract.execs import ExecContract
from tests.contract.interpreters import shell_and_context_live_on
from tests.contract.survival import RestartContract, SurvivalContract, outage_of, started
from tests.harness.cluster import Cluster
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.tools import need
from tests.harness.waiting import eventually

SUPERVISORS = "ls -d /dev/shm/.traforetto-* | wc -l"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with StandIn("vetu", tmp_path_factory.mktemp("vetu")) as tool:
        tool.publish("registry.test/dash:1")
        tool.publish("registry.test/bash:1", sh=need("bash", "bash"))
        tool.publish("registry.test/busybox:1", sh=need("busybox", "busybox-static"))
        with Cluster(tmp_path_factory.mktemp("cluster"), default_virtualization=None) as cluster:
            cluster.add_worker(**tool.worker_settings())
            yield cluster


class OnImage:
    image, how, lines = "dash", signal.SIGKILL, 1_000_000

    @pytest.fixture(scope="class")
    @classmethod
    def guest(cls, fleet):
        with fleet.api.create(image=f"registry.test/{cls.image}:1") as box:
            yield box

    @pytest.fixture
    def outage(self, fleet):
        return outage_of(fleet, fleet.workers[0], self.how)


def shells_and_contexts_live_on(self, guest, outage):
    with shell_and_context_live_on(guest), outage():
        pass


class TestKilled(OnImage, SurvivalContract, RestartContract):
    test_shells_and_contexts_live_on = shells_and_contexts_live_on

    def test_nothing_is_left_of_supervisors_that_are_done(self, guest, outage):
        guest.sh("sleep 0.2 &")
        with outage():
            pass
        eventually(lambda: int(guest.sh(SUPERVISORS)) <= 2)
        eventually(lambda: int(guest.sh("grep -lx tee /proc/[0-9]*/comm | wc -l")) <= 4)

    def test_a_guest_that_removes_its_supervisors_loses_no_command(self, guest):
        running = started(guest, "echo one; sleep 2; seq 100000; exit 3")
        guest.sh("true")
        assert guest.sh("rm -rf /dev/shm/.traforetto-*; echo removed") == "removed"
        assert guest.sh("echo next") == "next"
        result = guest.finish(running)
        assert (result.stdout.count(b"\n"), result.code) == (100_001, 3)

    def test_a_command_whose_supervisor_was_removed_is_lost_with_the_worker_and_says_so(self, guest, outage):
        running = started(guest, "rm -rf /dev/shm/.traforetto-*; echo; sleep 60")
        with outage():
            pass
        assert guest.finish(running).info["error"] == "the guest lost the command"

    def test_a_guest_with_no_folder_to_write_in_still_runs_commands(self, fleet):
        with fleet.api.create(image="registry.test/dash:1") as box:
            box.sh("chmod 755 /dev/shm /tmp; rm -rf /dev/shm/.traforetto-*", user="root")
            assert box.sh("cat; ls -A /dev/shm /tmp | wc -l", stdin="aGkK") == "hi\n3"

    def test_the_main_process_goes_on(self, fleet, outage):
        main = "seq 3; until [ -e go ]; do sleep 0.1; done; echo 4 >/dev/stderr; seq 5 7; exit 3"
        with fleet.api.create(image="registry.test/dash:1", command=main) as box:
            with outage():
                pass
            box.sh("touch go")
            said = [
                line[6:] for line in box("GET", "/logs?follow=1").text.split("\n") if line.startswith("data")
            ]
        assert said == [*"1234567", '{"exit_code":3}']


class TestCutOff(OnImage):
    how = None
    test_shells_and_contexts_live_on = shells_and_contexts_live_on
    test_output = SurvivalContract.test_busy_and_ended_commands_lose_nothing
    test_input = SurvivalContract.test_input_arrives_once_and_the_client_sees_no_error
    test_start = RestartContract.test_a_start_that_a_kill_cuts_off_runs_once


class TestBash(OnImage):
    image = "bash"
    test_output = SurvivalContract.test_busy_and_ended_commands_lose_nothing
    test_input = SurvivalContract.test_input_arrives_once_and_the_client_sees_no_error
    test_timeouts = SurvivalContract.test_timeouts_hold
    test_env = ExecContract.test_no_name_in_env_touches_the_script_that_starts_the_command
    test_signal = ExecContract.test_death_by_signal_differs_from_the_same_exit_code
    test_background = ExecContract.test_a_background_child_may_go_on_printing
    test_long_script = ExecContract.test_a_mebibyte_of_arguments_and_a_long_script


class TestBusybox(TestBash):
    image = "busybox"
