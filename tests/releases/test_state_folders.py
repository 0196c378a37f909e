"""What a released worker stored opens whole, and what 9416dda left running goes on."""

import pytest

from tests.contract.survival import numbers, started
from tests.harness.api import Box
from tests.harness.release import LATEST_RELEASE, RELEASES, release_env, upgrade
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.waiting import eventually
from tests.storage.test_volumes import make

MOVES = {"running": None, "hibernating": "/hibernate", "stopped": "/stop"}
COUNTER = "exec 3<>tick; n=0; while read -r _ <&3; do n=$((n + 1)); echo $n >count; done"
KEYED_EXEC = {"json": {"command": "seq 300000"}, "headers": {"Idempotency-Key": "k"}}


def used_sandbox(api, name):
    """One with a log, a file, a background process, an exec's output and a session. Also gives that exec's id."""
    box = api.create(name=name, tags={"é": "1"}, env={"KEPT": "yes"}, network="none", command="seq 20000")
    eventually(lambda: box.ok("GET")["exit_code"] == 0)
    box.write("note", b"kept", mode="640")
    box.sh(f"mkfifo tick; ({COUNTER}) >/dev/null 2>&1 & echo >tick; until [ -s count ]; do sleep 0.05; done")
    exec_id = box.ok("POST", "/exec", **KEYED_EXEC)["exec_id"]
    box.finish(exec_id)
    box.ok("POST", "/sessions")
    return box, exec_id


@pytest.mark.parametrize("release", RELEASES)
def test_sandboxes_in_each_state_open_whole(make_cluster, release):
    cluster = make_cluster(env=release_env(release))
    cluster.add_worker()
    stored = {}
    for state, move in MOVES.items():
        box, exec_id = used_sandbox(cluster.api, state)
        stored[state] = box, exec_id, box.ok("POST", move) if move else box.ok("GET")

    upgrade(cluster)

    for state, (box, exec_id, before) in stored.items():
        eventually(lambda: before.items() <= box.ok("GET").items())  # noqa: B023
        assert box.finish(exec_id).stdout == numbers(300_000)
        assert box("GET", "/logs?tail=2").text.startswith("data: 19999\n\ndata: 20000\n\nevent: exit")
        assert len(box.ok("GET", "/sessions")["sessions"]) == 1
        if state == "stopped":
            box.ok("POST", "/start")
        elif release == LATEST_RELEASE:
            box.sh("echo >tick; until grep -q 2 count; do sleep 0.05; done", timeout_seconds=30)
        assert box.sh("echo $KEPT $(cat note) $(stat -c %a note)") == "yes kept 640"
        assert box.ok("POST", "/exec", **KEYED_EXEC)["exec_id"] == exec_id
        assert Box(cluster.api, box.ok("POST", "/fork")).read("note") == b"kept"


def test_saved_images_and_volumes_open_whole(make_cluster):
    cluster = make_cluster(env=release_env(LATEST_RELEASE))
    cluster.add_worker()
    make(cluster.api, "data", size_mib=8)
    with cluster.api.create(volumes={"/data": "data"}) as box:
        box.sh("echo shared >/data/note; echo one >version; echo doomed >doomed")
        first = box.ok("POST", "/snapshots", json={"name": "env", "config": {"env": {"FROM": "image"}}})
    with cluster.api.create(image="saved:env") as box:
        box.sh("echo two >version; rm doomed")
        box.ok("POST", "/snapshots", json={"name": "env"})
    images, [volume] = (
        cluster.api.ok("GET", "/images")["images"],
        cluster.api.ok("GET", "/volumes")["volumes"],
    )

    upgrade(cluster)
    cluster.wait_until_settled()

    for before, now in zip(images, cluster.api.ok("GET", "/images")["images"], strict=True):
        assert before.items() <= now.items()
    now = cluster.api.ok("GET", "/volumes/data")
    assert (now["created_at"], now["size_mib"]) == (volume["created_at"], 8)
    shown = "cat version doomed /data/note 2>/dev/null; echo $FROM"
    for name, expected in (
        (f"env@{first['digest']}", "one doomed shared image"),
        ("env", "two shared image"),
    ):
        with cluster.api.create(image=f"saved:{name}", volumes={"/data": "data"}) as box:
            assert box.sh(shown).split() == expected.split()


def work_goes_on_through_an_upgrade(cluster):
    box = cluster.api.create(command="echo one; until [ -e go ]; do sleep 0.1; done; echo two; exit 4")
    running = started(box, "seq 500000; read -r code; seq 500001 1000000; exit $code", interactive=True)
    signalled = started(box, "echo up; sleep 600")
    shell = box.ok("POST", "/shells")["shell_id"]
    box.sh("kept=yes", shell_id=shell)
    box.finish(box.ok("POST", "/code", json={"code": "x = 41"})["exec_id"])

    upgrade(cluster)

    box.ok("POST", f"/exec/{running}/stdin", content=b"6\n")
    result = box.finish(running)
    assert result.stdout == numbers(1_000_000) and result.code == 6
    box.ok("DELETE", f"/exec/{signalled}?signal=KILL")
    assert box.finish(signalled).code == 137
    assert box.sh("echo $kept", shell_id=shell) == "yes"
    assert '"42"' in box.finish(box.ok("POST", "/code", json={"code": "x + 1"})["exec_id"]).text
    box.sh("touch go")
    assert box("GET", "/logs?follow=1").text.replace(": \n\n", "").startswith("data: one\n\ndata: two\n\n")
    assert box.ok("GET")["exit_code"] == 4


def test_commands_shells_and_contexts_go_on_in_a_container(make_cluster):
    cluster = make_cluster(env=release_env(LATEST_RELEASE))
    cluster.add_worker()
    work_goes_on_through_an_upgrade(cluster)


def test_commands_shells_and_contexts_go_on_under_openssh(make_cluster, tmp_path):
    with StandIn("vetu", tmp_path) as tool:
        cluster = make_cluster(env=release_env(LATEST_RELEASE), default_virtualization=None)
        cluster.add_worker(**tool.worker_settings())
        work_goes_on_through_an_upgrade(cluster)


def test_a_busy_sandbox_of_the_first_release_boots_again_with_its_files(make_cluster):
    cluster = make_cluster(env=release_env(RELEASES[0]))
    cluster.add_worker()
    box = cluster.api.create(command="echo boot >>boots; sleep 600")
    lost = started(box, "until [ -s boots ]; do sleep 0.05; done; echo up; sleep 600")

    upgrade(cluster)

    assert box.finish(lost).info["state"] == "failed"
    eventually(lambda: box.read("boots") == b"boot\nboot\n")
