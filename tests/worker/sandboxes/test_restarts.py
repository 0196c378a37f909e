import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest

from tests.harness.api import error_of
from tests.harness.waiting import eventually
from traforetto.common.api.errors import StartupError
from traforetto.worker.storage.database import MIGRATIONS, WorkerStore


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM], ids=["killed", "stopped"])
def test_a_restarted_worker_has_everything_that_it_acknowledged(make_cluster, how):
    cluster = make_cluster()
    worker = cluster.add_worker(cpu_cores=4, memory_mib=2048)
    main = "echo before; until [ -e go ]; do sleep 0.1; done; echo after; exit 4"
    box, brief = (
        cluster.api.create(cpu=2, env={"K": "v"}, tags={"a": "b"}, command=main),
        cluster.api.create(),
    )
    box.write("note", b"kept")
    renewed = box.ok("PATCH", "/lease?ttl_seconds=999")
    printing = box.run("(while echo x; do sleep 0.1; done) & echo $! > printer")
    keyed = {"json": {"command": "echo x >> once"}, "headers": {"Idempotency-Key": "k"}}
    once = box.ok("POST", "/exec?wait=30", **keyed)
    running = box.start("echo partial; until [ -e go ]; do sleep 0.1; done; echo whole")
    box.ok("GET", f"/exec/{running}/frames?wait=30")
    brief.ok("PATCH", "/lease?ttl_seconds=1")

    cluster.restart(worker, how)
    assert box.ok("GET") == renewed
    assert error_of(cluster.api_for("mallory")("GET", box.path)) == (403, "forbidden")
    assert box.sh("sleep 0.3; kill -0 $(cat printer) && echo $K $(cat note)") == "v kept"
    assert box.finish(printing.info["exec_id"]).frames == printing.frames
    assert box.ok("POST", "/exec?wait=30", **keyed) == once and box.read("once") == b"x\n"
    box.sh("touch go")
    result = box.finish(running)
    assert (result.text, result.code) == ("partial\nwhole", 0)
    events = [line for line in box("GET", "/logs?follow=1").text.split("\n") if line.startswith("data")]
    assert events == ["data: before", "data: after", 'data: {"exit_code":4}']

    eventually(lambda: len(worker.guest_folders()) == 1 and cluster.report(worker)["cpu_allocated"] == 2)
    assert error_of(brief("GET")) == (404, "sandbox_not_found")
    cluster.wait_until_settled()
    assert error_of(cluster.api("POST", "/sandboxes", json={"cpu": 3})) == (503, "no_capacity")
    cluster.api.create(cpu=2)


def test_guests_that_were_booting_or_died_meanwhile_are_removed_or_shown(make_cluster):
    cluster = make_cluster(config='[[pool]]\nimage = "host"\ncpu = 2\nwarmup_script = "sleep 50"')
    worker = cluster.add_worker()
    box = cluster.api.create()
    box.write("note", b"kept")
    (leased,) = worker.guest_pids()
    with ThreadPoolExecutor(1) as threads:
        creating = threads.submit(cluster.api, "POST", "/sandboxes", json={"cpu": 2})
        eventually(lambda: len(worker.guest_pids()) == 2)
        worker.kill()
        with pytest.raises(httpx.TransportError):
            creating.result()
    worker.kill_guest(leased)
    (worker.state_dir / "container/guests/g_stray").mkdir()

    cluster.restart(worker)
    eventually(lambda: len(worker.guest_folders()) == 1 and not worker.guest_pids())
    assert [one["state"] for one in cluster.api.ok("GET", "/sandboxes")["sandboxes"]] == ["error"]
    assert "ended while the worker was down" in box.ok("GET")["error"]
    box.ok("POST", "/restart")
    assert box.read("note") == b"kept"

    worker.stop()
    worker.settings["hostname"], name = "renamed", worker.settings["hostname"]
    assert worker.launch().process.wait(90) == 2
    assert f"start it with --hostname {name}" in worker.log_path.read_text()


def test_a_restarted_controller_never_denies_a_live_sandbox_and_work_by_url_goes_on(make_cluster):
    cluster = make_cluster(heartbeat_seconds=2)
    cluster.add_worker()
    box = cluster.api.create()
    cluster.controller.kill()
    direct = cluster.api.ok("POST", f"{box.created['url']}/exec?wait=30", json={"command": "true"})
    assert direct["exit_code"] == 0
    cluster.controller.start()
    statuses = []
    eventually(lambda: statuses.append(box("GET").status_code) or statuses[-1] == 200, pause=0.01)
    assert set(statuses) <= {200, 503}
    unknown = cluster.api("GET", f"/sandboxes/sbx_{'0' * 32}_{'0' * 26}")
    assert error_of(unknown) == (503, "worker_unavailable")
    cluster.api.create()


def test_two_workers_cannot_share_a_state_folder(tmp_path):
    with closing(WorkerStore(tmp_path)), pytest.raises(StartupError, match="another worker is using"):
        WorkerStore(tmp_path)
    WorkerStore(tmp_path).close()


def test_state_is_migrated_whole_or_not_at_all_and_a_newer_format_is_left_untouched(tmp_path):
    with closing(WorkerStore(tmp_path)) as store:
        store.set_metadata("note", "old")
    rewrite = "UPDATE facts SET value = value || ' and new' WHERE name = 'note'"
    with pytest.raises(StartupError, match="no such table"):
        WorkerStore(tmp_path, [*MIGRATIONS, f"{rewrite}; DROP TABLE missing"])
    for _ in range(2):
        with closing(WorkerStore(tmp_path, [*MIGRATIONS, rewrite])) as store:
            assert store.metadata("note", "") == "old and new"

    before = (tmp_path / "worker.db").read_bytes()
    with pytest.raises(StartupError, match=f"has format {len(MIGRATIONS) + 1}, and this version reads up to"):
        WorkerStore(tmp_path)
    assert (tmp_path / "worker.db").read_bytes() == before


def test_records_of_format_1_still_open(tmp_path):
    guest = (
        '{"version":1,"guest_id":"g_1","virtualization":"container","image":"host","image_version":"v",'
        '"cpu":1,"memory_mib":512}'
    )
    at = '"2026-01-02T03:04:05Z"'
    sandbox = (
        f'{{"sandbox_id":"s","client_id":"c","guest":{guest},"state":"stopped","start_type":"warm","created_at":{at},'
        f'"expires_at":{at},"started_at":{at},"network":{{"allow":["a.org"]}},"env":{{"K":"v"}},"kept":["disk"]}}'
    )
    execution = f'{{"exec":{{"exec_id":"e","state":"exited","exit_code":3,"started_at":{at}}},"frames":2}}'
    with closing(sqlite3.connect(tmp_path / "worker.db")) as db, db:
        db.executescript(f"{MIGRATIONS[0]} PRAGMA user_version = 1;")
        db.execute("INSERT INTO guests VALUES ('g_1', ?)", (guest,))
        db.execute("INSERT INTO sandboxes VALUES ('s', ?)", (sandbox,))
        db.execute("INSERT INTO execs VALUES ('s', 'e', ?)", (execution,))
    with closing(WorkerStore(tmp_path)) as store:
        (record,), (ran,) = store.sandboxes.all(), store.execs("s")
        assert store.guests.all() == [record.guest]
    assert (record.env, record.network.allow, ran.exec.exit_code, ran.frames) == ({"K": "v"}, ["a.org"], 3, 2)
