import os
import signal
from pathlib import Path

import httpx
import pytest

from tests.harness.api import error_of
from tests.harness.state_disk import StateDisk
from tests.harness.tools import missing, need, need_root
from tests.harness.waiting import eventually


def test_signals_to_its_own_ssh_server_leave_a_container_serving(box):
    assert box.sh("echo $PPID") == "1"
    for name in ("TERM", "INT", "HUP", "STOP", "KILL"):
        box.sh(f"kill -s {name} 1 || sudo kill -s {name} 1")
        assert box.sh("echo still") == "still"


def test_a_frozen_guest_gives_errors_spares_its_neighbour_and_comes_back(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(keepalive_seconds=2)
    frozen = cluster.api.create()
    (pid,) = worker.guest_pids()
    neighbour = cluster.api.create()
    frozen.write("note", b"kept")
    running = frozen.start("cat", interactive=True)
    os.kill(pid, signal.SIGSTOP)
    try:
        stuck = frozen("POST", "/exec", json={"command": "true", "timeout_seconds": 3})
        assert error_of(stuck) == (503, "guest_unreachable")
        assert neighbour.sh("echo fine") == "fine"
        eventually(lambda: worker.metric("worker_ssh_reconnects_total") >= 1)
    finally:
        os.kill(pid, signal.SIGCONT)
    frozen.ok("POST", f"/exec/{running}/stdin?eof=1", content=b"went on")
    assert frozen.finish(running).text == "went on"
    assert frozen.read("note") == b"kept"
    os.kill(pid, signal.SIGSTOP)
    frozen.ok("DELETE")
    assert pid not in worker.guest_pids()


def test_a_failed_warmup_and_a_client_that_leaves_yield_no_sandbox(make_cluster):
    scripts = {1: "echo private detail; exit 9", 2: "sleep 50"}
    tables = "".join(
        f'[[pool]]\nimage = "host"\ncpu = {cpu}\nwarmup_script = "{text}"\n' for cpu, text in scripts.items()
    )
    cluster = make_cluster(config=tables)
    worker = cluster.add_worker()
    failed = cluster.api("POST", "/sandboxes")
    assert error_of(failed) == (502, "warmup_failed")
    assert "exited with 9" in failed.text and "private detail" not in failed.text
    with pytest.raises(httpx.ReadTimeout):
        cluster.api("POST", "/sandboxes", json={"cpu": 2}, timeout=2)
    eventually(  # sooner than the script would end
        lambda: (
            not worker.guest_folders()
            and cluster.report(worker)["cpu_allocated"] == 0
            and cluster.api.ok("GET", "/sandboxes")["sandboxes"] == []
        )
    )


def test_a_worker_cut_off_from_its_controller_serves_on_and_is_found_again(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker()
    box, doomed = cluster.api.create(), cluster.api.create()
    cluster.controller.process.send_signal(signal.SIGSTOP)
    eventually(
        lambda: cluster.api.ok("GET", f"{worker.url}/health")["components"]["controller"] == "degraded"
    )
    assert (
        cluster.api.ok("POST", f"{box.created['url']}/exec?wait=30", json={"command": "true"})["exit_code"]
        == 0
    )
    cluster.api.ok("DELETE", doomed.created["url"])
    assert error_of(cluster.api("POST", f"{box.created['url']}/fork")) == (503, "controller_unreachable")
    cluster.controller.process.send_signal(signal.SIGCONT)
    eventually(
        lambda: cluster.report(worker).items() >= {"state": "ready", "sandboxes": 1, "reserved": 0}.items(),
        60,
    )
    assert box.sh("echo back") == "back"


def test_a_jump_of_the_workers_clock_neither_ends_nor_stretches_a_lease(make_cluster, tmp_path):
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None) or missing(
        "needs the package libfaketime"
    )
    offset = tmp_path / "offset"
    offset.write_text("+0")
    # Under this library, Python's own sleep fails with EINVAL.
    (tmp_path / "sitecustomize.py").write_text(
        "import select, time\ntime.sleep = lambda seconds: select.select([], [], [], seconds)\n"
    )
    faked = {
        "PYTHONPATH": str(tmp_path),
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_CACHE_DURATION": "1",
    }
    cluster = make_cluster(production=False)
    cluster.add_worker(env=faked | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"})
    box = cluster.api.create(ttl_seconds=600)

    offset.write_text("+30d")
    eventually(lambda: box.run("true").info["started_at"] > box.created["expires_at"])
    witness = cluster.api.create(ttl_seconds=1)  # its end shows that leases have been checked since
    eventually(lambda: witness("GET").status_code == 404)
    assert box.sh("echo alive") == "alive"
    brief = cluster.api.create(ttl_seconds=3)
    offset.write_text("-30d")
    eventually(lambda: box.run("true").info["started_at"] < box.created["created_at"])
    eventually(lambda: brief("GET").status_code == 404)


def fill_the_disk(filler):
    with filler.open("ab", buffering=0) as file, pytest.raises(OSError, match="No space left"):
        for _ in range(512):
            file.write(bytes(65536))


def test_a_full_disk_gives_clear_errors_and_a_delete_cures_it(make_cluster):
    need_root("to mount a small disk")
    cluster = make_cluster()
    state = cluster.folder / "small"
    state.mkdir()
    mount = ["sh", "-c", 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"', state]
    prefix = [need("unshare", "util-linux"), "--mount", *mount]
    # The disk has to stay full to its last byte, and disk images give room back at moments of their own.
    worker = cluster.add_worker(state_dir=state, prefix=prefix, container_disk_images=False)
    with cluster.api.create() as box:
        with cluster.api.create() as hog:
            box.write("note", b"old")
            assert error_of(box("PUT", "/files?path=note", content=bytes(32 * 2**20))) == (507, "disk_full")
            assert box.read("note") == b"old"
            flood = hog.start("kill -s STOP $$; head -c 100000000 /dev/zero", interactive=True)
            eventually(lambda: hog.run("grep -q stopped /proc/*/status").code == 0)
            # The worker keeps its own files within the disk, so one that it does not know of has to fill it.
            filler = Path(f"/proc/{worker.process.pid}/root{state}/output/{hog.id}/filler")
            filler.parent.mkdir(parents=True, exist_ok=True)
            fill_the_disk(filler)
            assert error_of(hog("POST", f"/exec/{flood}/stdin", content=b"\n")) == (507, "disk_full")
            hog.ok("DELETE", f"/exec/{flood}?signal=CONT")
            eventually(lambda: hog.ok("GET", f"/exec/{flood}")["state"] == "failed")
            assert "No space left" in hog.ok("GET", f"/exec/{flood}")["error"]
            assert cluster.api("GET", f"{worker.url}/health").status_code == 503
            # The database's log has a little room of its own, which renewals use up.
            for _ in range(5000):
                fill_the_disk(filler)  # the worker may have freed some of its own
                refused = cluster.api("PATCH", f"{box.created['url']}/lease?ttl_seconds=999")
                if refused.is_error:
                    break
            assert error_of(refused) == (507, "disk_full")
            assert error_of(cluster.api("POST", "/sandboxes")) == (507, "disk_full")
        assert box.sh("cat note") == "old"
        with cluster.api.create():
            assert cluster.api("GET", f"{worker.url}/health").status_code == 200


@pytest.fixture
def disk(tmp_path):
    made = StateDisk(tmp_path / "disk")
    yield made
    made.unmount("--lazy")


def test_what_was_acknowledged_on_a_full_disk_holds_after_a_kill(disk, make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(state_dir=disk.state_dir)
    kept, deleted = cluster.api.create(), cluster.api.create()
    exec_id = kept.start("exec sleep 600")
    with disk.filled("bytes"):
        eventually(lambda: kept("PATCH", "/lease?ttl_seconds=999").status_code == 507, pause=0)
        kept.ok("DELETE", f"/exec/{exec_id}?signal=TERM")
        assert kept.finish(exec_id).code == 143
        eventually(lambda: kept("PATCH", "/lease?ttl_seconds=999").status_code == 507, pause=0)
        deleted.ok("DELETE")
        worker.kill()
    cluster.restart(worker)
    assert kept.ok("GET", f"/exec/{exec_id}")["exit_code"] == 143
    assert error_of(deleted("GET")) == (404, "sandbox_not_found")
