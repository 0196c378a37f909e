"""Workers whose state folder is a small file system: power cuts, inodes, and a host that something else fills."""

import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.small_disk import after_a_power_cut, make_image, mounted
from tests.harness.tools import in_guest
from tests.harness.waiting import eventually
from tests.storage.test_full_disks import MIB, NO_SPACE
from tests.storage.test_volumes import make
from tests.worker.drivers.container import other_user
from traforetto.worker.host.pid_file import PidFile


@pytest.fixture(params=["own", "single"])
def user(request):
    return request.param


@pytest.fixture
def on_small_disk(tmp_path, as_user, user):
    """Gives a cluster with one worker on a new file system, and that file system's device."""
    with ExitStack() as stack:

        def start(size="600M", inodes=32_000, **settings):
            image = make_image(tmp_path / "disk.img", size, inodes)
            folder = stack.enter_context(mounted(image, 0 if user == "own" else other_user.UID))
            cluster = stack.enter_context(Cluster(tmp_path))
            cluster.add_worker(**as_user(user) | {"state_dir": folder / "state"} | settings)
            stack.callback(delete_all, cluster)
            return cluster, image

        yield start


def delete_all(cluster):
    """The harness cannot end an ordinary user's guests once their worker has gone."""
    if cluster.workers[0].process.poll() is None:
        for sandbox in cluster.admin.ok("GET", "/sandboxes")["sandboxes"]:
            cluster.admin.ok("DELETE", f"/sandboxes/{sandbox['sandbox_id']}")


@contextmanager
def filled(folder):
    with open(folder / "filler", "wb", buffering=0) as file:
        for size in (2**26, 2**20, 2**12):
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                while True:
                    os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, size)
    yield
    (folder / "filler").unlink()


@contextmanager
def paused(worker):
    """Each of its threads first finishes the flush that it is in."""
    worker.process.send_signal(signal.SIGSTOP)
    try:
        threads = Path(f"/proc/{worker.process.pid}/task")
        eventually(lambda: all("(stopped)" in path.read_text() for path in threads.glob("*/status")))
        yield
    finally:
        worker.process.send_signal(signal.SIGCONT)


def is_read_only(path):
    try:
        os.utime(path)
    except OSError as error:
        return error.errno == errno.EROFS
    return False


def test_what_a_guest_has_synced_survives_a_power_cut(on_small_disk):
    cluster, image = on_small_disk()
    (worker,) = cluster.workers
    make(cluster.api, "data")
    box = cluster.api.create(volumes={"/data": "data"})
    first = worker.settings.copy()
    box.sh("echo in-the-home >note; echo in-the-volume >/data/note; sync note . /data/note /data")
    with paused(worker):  # so that it flushes nothing more
        cut = after_a_power_cut(image)
    box.ok("DELETE")  # as a reboot would, this ends its processes and cgroups
    worker.stop()

    with mounted(cut) as folder:
        folder.chmod(0o755)
        worker.settings["state_dir"] = folder / "state"
        try:
            cluster.wait_until_registered(worker.start())
            box.ok("POST", "/restart")
            assert box.sh("cat note /data/note").split() == ["in-the-home", "in-the-volume"]
            box.ok("DELETE")
        finally:
            worker.stop()
            worker.settings = first


def test_one_clients_small_files_never_take_a_neighbours_inodes(on_small_disk, user):
    in_guest("python3", "python3")
    cluster, _ = on_small_disk()
    pause = 0 if user == "own" else 0.04  # a soft limit needs a moment, and a long one on a busy machine
    program = f"""
import time
for number in range(40000):
    open(str(number), "w").close()
    number % 100 or time.sleep({pause})
"""
    greedy, neighbour = cluster.api.create(), cluster.api_for("bob").create()
    made = greedy.run(["python3", "-c", program])
    if user == "own":  # they are its own file system's
        assert made.code == 0
    else:
        assert NO_SPACE in made.stderr
        eventually(lambda: cluster.api("POST", "/sandboxes").status_code == 507)
    refused = greedy("POST", "/snapshots", json={"name": "many"})
    assert error_of(refused) == (507, "disk_full") and "inodes" in refused.text
    assert neighbour.sh("touch $(seq 500); echo written") == "written"
    assert cluster.api_for("carol").create().sh("echo started") == "started"
    assert cluster.api("GET", f"{cluster.workers[0].url}/health").status_code == 200


@pytest.mark.parametrize("user", ["own"])  # a soft limit makes no such promise
def test_writers_at_once_meet_their_limits_before_the_host_is_full(on_small_disk):
    cluster, _ = on_small_disk("400M")
    boxes = [cluster.api_for(client).create() for client in ("a", "a", "b")]
    writer = "n=0; while yes $n | head -c 2M >new && mv new $n; do n=$((n + 1)); done; echo $n"
    with ThreadPoolExecutor() as pool:
        counts = list(pool.map(lambda box: int(box.sh(writer)), boxes))
    assert 50 < sum(counts) < 200
    for box, count in zip(boxes, counts, strict=True):
        box.ok("POST", "/restart")  # so that its files are read from the device
        box.sh(f"for n in $(seq 0 {count - 1}); do yes $n | head -c 2M | cmp - $n || exit; done")


def test_a_host_that_something_else_fills_loses_nothing_and_refuses_moves_whole(on_small_disk):
    cluster, _ = on_small_disk()
    (worker,) = cluster.workers
    health = f"{worker.url}/health"
    running, stopped = cluster.api.create(), cluster.api.create()
    stopped.write("note", b"stopped")
    stopped.ok("POST", "/stop")
    sleeper = running.start("sleep 600")
    running.write("big", content := os.urandom(4 * MIB))
    running.sh("cp big copy")
    with ExitStack() as stack:
        with paused(worker):  # for a fill in the midst of a flush, see the next test
            stack.enter_context(filled(worker.state_dir.parent))
        eventually(lambda: running("PUT", "/files?path=more", content=bytes(32 * MIB)).status_code == 507)
        with filled(worker.state_dir):  # with what the worker has let go of
            eventually(lambda: cluster.api("GET", health).status_code == 503)
            assert error_of(stopped("POST", "/start")) == (507, "disk_full")
            assert error_of(running("POST", "/restart")) == (507, "disk_full")
    assert (stopped.state, running.state) == ("stopped", "running")
    assert running.ok("GET", f"/exec/{sleeper}")["state"] == "running"
    eventually(lambda: stopped("POST", "/start").is_success)
    assert stopped.read("note") == b"stopped"
    running.ok("POST", "/restart")
    assert running.read("big") == running.read("copy") == content


@pytest.mark.parametrize("user", ["own"])
def test_a_flush_that_the_host_refuses_is_reported_and_what_was_synced_is_kept(on_small_disk):
    cluster, _ = on_small_disk()
    (worker,) = cluster.workers
    box = cluster.api.create()
    home = box.sh("echo synced >note; sync note .; pwd")
    servers = (PidFile(path).live_pid() for path in worker.state_dir.glob("container/guests/*/pid"))
    (inside,) = (path for pid in servers if ((path := Path(f"/proc/{pid}/root{home}")) / "note").exists())
    box.sh("for n in $(seq 9000); do mkdir $n; sync --file-system .; sleep 0.01; done >/dev/null 2>&1 &")
    with paused(worker), filled(worker.state_dir.parent):
        eventually(lambda: is_read_only(inside / "note"))
    assert error_of(box("PUT", "/files", params={"path": "new"}, content=b"x")) == (507, "disk_full")
    refused = box("POST", "/restart")
    assert error_of(refused) == (502, "driver_failed") and "not synced may be lost" in refused.text
    box.ok("POST", "/restart")
    assert box.sh("echo more >>note; cat note").split() == ["synced", "more"]
