from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import pytest

from tests.harness.api import error_of
from tests.harness.waiting import eventually
from traforetto.common.api.errors import ApiError
from traforetto.common.api.models import SandboxState
from traforetto.worker.sandboxes.states import RECOVERY, check_move

pytestmark = pytest.mark.quick


# fmt: off
ACTIONS =           ("hibernate",   "wake",    "stop",    "start",   "restart")
EXPECTED = {
    "provisioning": (None,          None,      None,      None,      None),
    "running":      ("hibernating", None,      "stopped", None,      "running"),
    "idle":         ("hibernating", None,      "stopped", None,      "running"),
    "hibernating":  (None,          "running", "stopped", None,      None),
    "stopping":     (None,          None,      None,      None,      None),
    "stopped":      (None,          None,      None,      "running", None),
    "error":        (None,          None,      "stopped", None,      "running"),
}
# fmt: on
# The pipe is opened once, and for writing too. Opened anew, it could meet the last writer and read its end.
COUNTER = "exec 3<>tick; n=0; while read -r _ <&3; do n=$((n + 1)); echo $n >count; done"


def check_every_action(box, state, enter):
    for action, expected in zip(ACTIONS, EXPECTED[state], strict=True):
        enter()
        answer = box("POST", f"/{action}")
        if expected is None:
            assert error_of(answer) == (409, "invalid_state"), action
            allowed = [origin for origin, row in EXPECTED.items() if row[ACTIONS.index(action)]]
            assert answer.json()["error"].items() >= {"state": state, "allowed_states": allowed}.items()
        else:
            assert (answer.status_code, answer.json()["state"]) == (200, expected), action


def logs(box, query=""):
    answer = box("GET", f"/logs?{query}")
    assert answer.headers["content-type"] == "text/event-stream"
    return [event for event in answer.text.split("\n\n") if event not in ("", ":")]


@pytest.mark.parametrize("state", get_args(SandboxState))
def test_the_table_has_every_pair_of_state_and_action(state):
    for action, expected in zip(ACTIONS, EXPECTED[state], strict=True):
        if expected is None:
            with pytest.raises(ApiError):
                check_move(state, action)
        else:
            check_move(state, action)
    assert state == "provisioning" or {(state, True), (state, False)} <= RECOVERY.keys()


@pytest.mark.parametrize(
    ("state", "way_in"), [("running", None), ("hibernating", "hibernate"), ("stopped", "stop")]
)
def test_every_action_on_a_real_guest(box, state, way_in):
    def enter():
        if way_back := {"hibernating": "wake", "stopped": "start"}.get(box.state):
            box.ok("POST", f"/{way_back}")
        assert box.sh("cat note") == "kept"
        if way_in:
            box.ok("POST", f"/{way_in}")

    box.write("note", b"kept")
    check_every_action(box, state, enter)
    enter()
    assert box("DELETE").status_code == 204


def test_every_action_when_idle_failed_or_provisioning(make_cluster):
    cluster = make_cluster(config='[[pool]]\nimage = "host"\ncpu = 2\nwarmup_script = "sleep 50"')
    worker = cluster.add_worker(idle_after_seconds=0.1, keepalive_seconds=0.5)
    box = cluster.api.create()

    def enter(state):
        if box.state != state:
            box("POST", "/stop"), box.ok("POST", "/start")
            if state == "error":
                worker.kill_guest()
            eventually(lambda: box.state == state)

    check_every_action(box, "idle", lambda: enter("idle"))
    check_every_action(box, "error", lambda: enter("error"))
    enter("error")
    assert "the health check failed" in box.ok("GET")["error"]
    assert error_of(box("POST", "/exec", json={"command": "true"})) == (409, "invalid_state")
    box.ok("DELETE")

    with ThreadPoolExecutor(1) as threads:
        creating = threads.submit(cluster.api, "POST", "/sandboxes", json={"cpu": 2})
        (listed,) = eventually(lambda: cluster.api.ok("GET", "/sandboxes")["sandboxes"])
        box = type(box)(cluster.api, listed)
        check_every_action(box, "provisioning", lambda: None)
        box.ok("DELETE")
        assert error_of(creating.result()) == (404, "sandbox_not_found")
    eventually(lambda: not worker.guest_folders())


def test_a_counter_in_memory_goes_on_after_hibernation_and_ten_requests_wake_it_once(cluster, box):
    box.sh(f"mkfifo tick; ({COUNTER}) >/dev/null 2>&1 &")
    box.sh("echo >tick; until [ -s count ]; do sleep 0.05; done")
    assert box.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
    assert box.ok("GET", "/stats")["uptime_seconds"] == 0 and box.state == "hibernating"
    with ThreadPoolExecutor(10) as threads:
        assert (
            list(
                threads.map(
                    lambda n: box.sh("cat count") if n % 2 else box.read("count").decode().strip(), range(10)
                )
            )
            == ["1"] * 10
        )
    assert [line["sandbox_id"] for line in cluster.workers[0].logs("sandbox_woken")].count(box.id) == 1
    box.sh("echo >tick")
    eventually(lambda: box.read("count") == b"2\n")


def test_an_unused_sandbox_hibernates_unless_a_command_or_a_session_holds_it(cluster):
    with cluster.api.create(idle_timeout_seconds=0.5) as box:
        eventually(lambda: box.state == "hibernating")
        assert box.sh("sleep 1.5; echo whole") == "whole"
        session = box.ok("POST", "/sessions")
        with cluster.api.create(idle_timeout_seconds=1) as later:
            eventually(lambda: later.state == "hibernating")
        assert box.state == "running"
        assert box.ok("GET", "/sessions") == {
            "sessions": [box.ok("GET", f"/sessions/{session['session_id']}")]
        }
        brief = box.ok("POST", "/sessions", json={"timeout_seconds": 1})
        box.ok("DELETE", f"/sessions/{session['session_id']}")
        eventually(lambda: box.state == "hibernating")
        assert error_of(box("GET", f"/sessions/{brief['session_id']}")) == (404, "session_not_found")


def test_stop_frees_all_room_and_files_outlast_it_a_restart_and_a_start_with_no_room(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(cpu_cores=2, memory_mib=1024, max_live_sandboxes=1)
    box = cluster.api.create()
    box.write("note", b"kept")
    assert box.ok("POST", "/stop")["kept"] == ["disk"]
    assert not worker.guest_pids()
    assert error_of(box("GET", "/files?path=note")) == (409, "invalid_state")
    cluster.restart(worker)
    with cluster.api.create():
        assert error_of(box("POST", "/start")) == (503, "no_capacity")
    box.ok("POST", "/start")
    assert box.read("note") == b"kept"

    pid = box.sh("sleep 600 >/dev/null & echo $!")
    box.ok("POST", "/hibernate")
    cluster.restart(worker)
    report = eventually(lambda: (one := cluster.report(worker))["live"] == 0 and one)
    assert report["cpu_allocated"] == 0 and 0 < report["memory_mib_allocated"] < 100
    with cluster.api.create():
        assert error_of(box("POST", "/exec", json={"command": "true"})) == (503, "no_capacity")
        assert box.state == "hibernating"
    box.sh(f"kill -0 {pid}")


def test_a_fork_and_its_parent_diverge(cluster):
    with cluster.api.create(env={"K": "v"}, tags={"a": "b"}, network="none") as parent:
        parent.write("note", b"shared\n")
        with type(parent)(cluster.api, parent.ok("POST", "/fork", json={"ttl_seconds": 600})) as child:
            assert child.created["expires_at"] < parent.created["expires_at"]
            assert (child.created["tags"], child.created["network"]) == ({"a": "b"}, "none")
            for box in (parent, child):
                box.sh("echo $K $TRAFORETTO_SANDBOX_ID >> note")
            assert parent.sh("cat note") == f"shared\nv {parent.id}"
            parent.ok("DELETE")
            assert child.sh("cat note") == f"shared\nv {child.id}"


def test_stats_follow_what_a_sandbox_consumes(box):
    before = box.ok("GET", "/stats")
    box.sh("head -c 20000000 /dev/urandom | tee file | sha256sum")
    after = box.ok("GET", "/stats")
    assert after["disk_used_bytes"] - before["disk_used_bytes"] >= 20_000_000
    assert after["cpu_seconds"] > before["cpu_seconds"] and after["uptime_seconds"] > before["uptime_seconds"]
    assert 0 < after["memory_used_bytes"] < after["memory_limit_bytes"] == 512 * 2**20


def test_the_main_process_has_logs_and_an_exit_code_and_runs_again_on_restart(cluster):
    command = r"pwd; echo two >&2; until rm /tmp/go 2>/dev/null; do sleep 0.1; done; printf 'a\revent: x\nlast'; exit 7"
    with cluster.api.create(command=command, workdir="/tmp") as box:
        eventually(lambda: logs(box) == ["data: /tmp", "data: two"])
        assert box.ok("GET")["exit_code"] is None
        box.ok("POST", "/hibernate")
        with ThreadPoolExecutor(1) as threads:
            following = threads.submit(logs, box, "follow=true")
            box.sh("touch /tmp/go")
            ending = ["data: a\ndata: event: x", "data: last", 'event: exit\ndata: {"exit_code":7}']
            assert following.result() == ["data: /tmp", "data: two", *ending]
        assert box.ok("GET")["exit_code"] == 7
        assert logs(box, "tail=1") == ending[1:]
        assert logs(box, "tail=1&timestamps=1")[0].endswith("Z last")
        assert box.ok("POST", "/restart")["exit_code"] is None
        eventually(lambda: logs(box, "tail=3") == ["data: last", "data: /tmp", "data: two"])
