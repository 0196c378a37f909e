"""The exec and file contract against OpenSSH, through the controller, on the vetu stand-in."""

import pytest

from tests.contract.execs import ExecContract, timed_out, unique, wait_until_gone
from tests.contract.files import FileContract
from tests.contract.shells import BashContract
from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.stand_ins.stand_in import StandIn

ROOT_IMAGE = "registry.test/root:1"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with StandIn("vetu", tmp_path_factory.mktemp("vetu")) as tool:
        tool.publish(ROOT_IMAGE, user="root")
        folder = tmp_path_factory.mktemp("cluster")
        with Cluster(folder, default_virtualization=None, heartbeat_seconds=2) as cluster:
            cluster.add_worker(**tool.worker_settings())
            yield cluster


class TestOrdinaryUser(ExecContract, FileContract, BashContract):
    repeats = 50

    @pytest.fixture(scope="class")
    @classmethod
    def guest(cls, fleet):
        with fleet.api.create() as box:
            assert box.sh("id -un") == "admin"
            yield box

    @pytest.mark.parametrize(("user", "name"), [("root", "root"), ("0", "root"), ("other", "other")])
    def test_a_command_runs_as_another_user_through_sudo(self, guest, user, name):
        result = guest.run('id -un; printf %s "$V"; exit 3', user=user, env={"V": "a 'b\n"})
        assert (result.stdout.decode(), result.code) == (f"{name}\na 'b\n", 3)

    def test_a_user_who_does_not_exist_is_named(self, guest):
        refused = guest("POST", "/exec", json={"command": "true", "user": "nobody-here"})
        assert error_of(refused) == (400, "invalid_user")
        assert "nobody-here" in refused.text

    def test_a_timeout_kills_what_runs_through_sudo(self, guest):
        name = f"/tmp/{unique()}"
        command = f"trap '' TERM; setsid sleep 600 & echo $! > {name}; echo set; wait"
        timed_out(guest, command, user="root")
        wait_until_gone(guest, name)

    def test_a_file_of_root_takes_user_root(self, guest):
        path = f"/etc/{unique()}"
        assert guest("PUT", "/files", params={"path": path}, content=b"x").status_code == 403
        guest.write(path, b"x", user="root", mode="600")
        assert guest.read(path, user="root") == b"x"
        assert guest("GET", "/files", params={"path": path}).status_code == 403


class TestRoot:
    """OpenSSH ignores signal requests for root."""

    @pytest.fixture(scope="class")
    @classmethod
    def guest(cls, fleet):
        with fleet.api.create(image=ROOT_IMAGE) as box:
            assert box.sh("id -u") == "0"
            yield box

    test_signal = ExecContract.test_a_signal_reaches_the_children_in_any_group
    test_timeout = ExecContract.test_a_timeout_kills_a_command_that_ignores_term
    test_death_by_signal = ExecContract.test_death_by_signal_differs_from_the_same_exit_code
    test_control_c = ExecContract.test_control_c_on_a_terminal_interrupts
    test_leaving_a_socket = ExecContract.test_leaving_a_plain_socket_kills_the_command
