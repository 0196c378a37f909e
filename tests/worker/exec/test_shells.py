import pytest

from tests.contract.execs import timed_out
from tests.contract.shells import BashContract, ShellContract, started_in
from tests.harness.api import error_of
from tests.harness.waiting import eventually


class TestBash(BashContract):
    @pytest.fixture(scope="class")
    def guest(self, cluster):
        with cluster.api.create() as box:
            yield box

    def test_set_e_ends_a_command_at_its_first_failure(self, guest, shell):
        for command in (
            "set -e; (exit 4); echo on",
            "f() { sh -c 'exit 4'; echo on; }; f; echo on",
            "x=$(exit 4)",
        ):
            result = guest.run(command, shell_id=shell)
            assert (result.code, result.stdout, result.stderr) == (4, b"", b"")
        assert guest.run("false && true", shell_id=shell).code == 1
        assert guest.sh("set -u; false || echo $KEPT", shell_id=shell) == "yes"

    def test_a_shell_that_will_not_be_interrupted_is_ended(self, guest, shell):
        timed_out(guest, "trap '' USR2 INT; echo set; while :; do :; done", shell_id=shell)
        eventually(
            lambda: guest("POST", "/exec", json={"command": "true", "shell_id": shell}).status_code == 409
        )

    def test_a_shell_has_its_own_user_and_folder(self, guest, shell):
        as_root = guest.ok("POST", "/shells", json={"user": "root", "workdir": "/etc"})["shell_id"]
        assert guest.sh("echo $(id -u) $PWD", shell_id=as_root) == "0 /etc"
        assert [one["shell_id"] for one in guest.ok("GET", "/shells")["shells"]] == [shell, as_root]
        refused = guest("POST", "/exec", json={"command": "id", "shell_id": shell, "user": "root"})
        assert error_of(refused) == (400, "invalid_request")
        assert error_of(guest("POST", "/shells", json={"workdir": "/absent"})) == (400, "invalid_workdir")


@pytest.mark.parametrize("program", ["dash", "busybox"], scope="class")
class TestWithoutBash(ShellContract):
    @pytest.fixture(scope="class")
    def guest(self, cluster, program):
        with cluster.api.create() as box:
            box.sh(f"ln -sf {program} /bin/sh; rm /bin/bash", user="root")
            yield box

    def test_a_timeout_skips_the_rest_and_may_end_the_shell(self, guest, shell):
        assert guest.run("sleep 600; touch never", shell_id=shell, timeout_seconds=1).info["timed_out"]
        after = guest("POST", "/exec?wait=60", json={"command": "true", "shell_id": shell})
        assert after.status_code == 409 or after.json()["done"]
        guest.sh("[ ! -e never ]")


def test_a_shell_and_a_context_outlast_the_worker_and_a_sleep_but_not_a_boot(make_cluster):
    fleet = make_cluster()
    worker = fleet.add_worker()
    box = fleet.api.create(idle_timeout_seconds=2)
    shell = box.ok("POST", "/shells")["shell_id"]

    def count():
        code = {"code": "n = globals().get('n', 0) + 1"}
        exec_id = box.ok("POST", "/code", json=code)["exec_id"]
        return box.finish(exec_id).text

    assert '"execution_count": 1' in count()
    running = started_in(box, shell, "kept=yes; until [ -e go ]; do sleep 0.1; done; echo end")
    fleet.restart(worker)
    box.write("go", b"")
    assert box.finish(running).text == "begun\nend"
    eventually(lambda: box.state == "hibernating")
    assert (box.sh("echo $kept", shell_id=shell), '"execution_count": 2' in count()) == ("yes", True)
    box.ok("POST", "/sessions")  # only a sandbox that is awake can be restarted
    child = box.ok("POST", "/fork")
    assert fleet.api.ok("GET", child["url"] + "/shells") == {"shells": []}
    box.ok("POST", "/restart")
    assert error_of(box("POST", "/exec", json={"command": "true", "shell_id": shell})) == (409, "shell_ended")
    assert '"execution_count": 1' in count()
