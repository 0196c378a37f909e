"""A create's `prepare`, beside forks, restarts and a guest with no walls."""

import base64

import pytest

from tests.contract.survival import by_sdk
from tests.harness.api import Box, error_of
from tests.harness.waiting import eventually


def test_a_fork_has_its_work_and_a_restart_neither_repeats_nor_loses_a_command(make_cluster):
    fleet = make_cluster()
    worker = fleet.add_worker()
    box = fleet.api.create(prepare="sleep 0.3; echo once >>made")
    child = Box(fleet.api, box.ok("POST", "/fork"))
    body = {"command": "cat made; read a; echo $a; read b; echo $b", "interactive": True, "if_prepared": True}
    asked = {"json": body, "headers": {"idempotency-key": "first"}}
    exec_id = box.ok("POST", "/exec", **asked)["exec_id"]
    stdin = f"/exec/{exec_id}/stdin"
    box.ok("POST", stdin, content=b"before\n")

    def output():
        frames = box.ok("GET", f"/exec/{exec_id}/frames")["frames"]
        return b"".join(base64.b64decode(frame["data"]) for frame in frames)

    eventually(lambda: b"before" in output())
    fleet.restart(worker)
    assert box.ok("POST", "/exec", **asked)["exec_id"] == exec_id
    box.ok("POST", stdin, content=b"after\n")
    assert box.finish(exec_id).text == "once\nbefore\nafter"
    assert box.sh("cat made", if_prepared=True) == "once"
    assert child.sh("cat made") == "once"


def test_it_does_not_run_on_the_workers_own_files(open_cluster, tmp_path):
    with open_cluster.api.create(virtualization="process", prepare=f"echo >{tmp_path}/made") as box:
        assert (
            error_of(box("POST", "/exec", json={"command": "true", "if_prepared": True}))[1] == "not_prepared"
        )
        assert box.ok("GET")["prepare"]["state"] == "skipped"
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "prepare", [None, "exit 3", ["nosuch"], "kill -s KILL $PPID", "kill -s KILL $$", "if ) '"]
)
def test_a_command_can_insist_on_a_prepare_that_succeeded(cluster, prepare):
    with cluster.api.create(prepare=prepare) as box:
        refused = box("POST", "/exec", json={"command": "echo >ran", "if_prepared": True})
        assert error_of(refused) == (409, "not_prepared")
        assert box.sh("ls ran 2>&- || echo no") == "no"
        status = box.ok("GET")["prepare"]
        assert status is None if prepare is None else status["state"] == "failed" and status["error"]


def test_the_record_shows_a_prepare_that_failed_or_was_cut_off_also_after_a_restart(make_cluster):
    fleet = make_cluster()
    worker = fleet.add_worker()
    failed, slow = fleet.api.create(prepare="exit 3"), fleet.api.create(prepare="sleep 600")
    assert slow.created["prepare"]["state"] == "running"
    failed.sh("true")
    fleet.restart(worker)
    assert failed.ok("GET")["prepare"] == {"state": "failed", "exit_code": 3, "error": "it exited with 3"}
    assert by_sdk(failed).info.prepare.exit_code == 3
    assert slow.ok("GET")["prepare"]["error"] == "the worker stopped before it ended"
    refused = failed("POST", "/exec", json={"command": "true", "if_prepared": True})
    assert "it exited with 3" in refused.text
