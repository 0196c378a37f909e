import os
from contextlib import suppress

import pytest

from tests.controller.reports import Reporter, fleet_with
from tests.harness.api import error_of
from tests.harness.tools import files_under, need, need_root
from tests.harness.waiting import eventually
from tests.worker.drivers.container.image_building import build, entry, write_archive
from traforetto.common.api.errors import ApiError
from traforetto.common.api.limits import MIB
from traforetto.common.protocol.capacity import Usage
from traforetto.common.protocol.heartbeats import DiskReport
from traforetto.common.protocol.placement import PlacementRequest
from traforetto.worker.pool.capacity import Capacity
from traforetto.worker.storage.disk import DiskLedger


def stored_mib(worker, folder=""):
    total = 0
    for path in files_under(worker.state_dir / folder):
        with suppress(FileNotFoundError):
            if path.is_file() and not path.is_symlink() and not path.name.startswith("worker.db"):
                total += min(path.stat().st_size, path.stat().st_blocks * 512)
    return total / MIB


def fill(api):
    """Stopped sandboxes of 10 MB, until a create is refused. Gives each one's path and what fitted into it."""
    boxes = {}
    for _ in range(20):
        answer = api("POST", "/sandboxes")
        if answer.is_error:
            return boxes, answer
        path = f"/sandboxes/{answer.json()['sandbox_id']}"
        api.ok("POST", f"{path}/exec?wait=30", json={"command": "head -c 10000000 /dev/zero > file"})
        boxes[path] = len(api("GET", f"{path}/files?path=file").content)
        api.ok("POST", f"{path}/stop")
    return boxes, None


def test_stopped_disks_count_and_only_their_client_is_refused_also_after_a_restart(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(disk_mib=100)
    written, refusal = fill(cluster.api)
    boxes, written_mib = list(written), sum(written.values()) // MIB
    assert 7 <= len(boxes) <= 9 and stored_mib(worker) < 100
    assert error_of(refusal) == (507, "disk_full") and "disk_mib" in refusal.text
    assert error_of(cluster.api("POST", f"{boxes[0]}/fork")) == (507, "disk_full")
    with cluster.api_for("bob").create() as neighbour:
        assert neighbour.sh("head -c 2000000 /dev/zero > file; echo written") == "written"
    # The client is right at its share, which moves a little as warm guests come and go. This puts it clearly past.
    worker.settings["disk_mib"] = 95
    cluster.restart(worker)
    eventually(lambda: cluster.report(worker)["disk_mib_used"] >= written_mib)
    assert error_of(cluster.api("POST", "/sandboxes")) == (507, "disk_full")
    cluster.api.ok("POST", f"{boxes[0]}/start")  # so that files can be deleted
    cluster.api.ok("DELETE", boxes[1])
    cluster.api.create()


def test_a_sandboxs_first_command_is_held_to_its_clients_share(make_cluster):
    need_root("for a disk image, which has a hard limit")
    cluster = make_cluster()
    cluster.add_worker(disk_mib=100)
    cluster.api.create().sh("head -c 70M /dev/zero > file")
    eventually(lambda: cluster.report(cluster.workers[0])["disk_mib_used"] >= 70)
    for _ in range(3):
        with cluster.api.create() as box:
            refused = box.run("head -c 14M /dev/zero > file")
            assert refused.code == 1 and b"No space" in refused.stderr


def test_placement_avoids_a_full_disk(make_cluster):
    cluster = make_cluster()
    small = cluster.add_worker(disk_mib=30)
    assert fill(cluster.api)[1] is not None
    roomy = cluster.add_worker()
    for _ in range(4):
        placed = cluster.api("POST", "/sandboxes", follow_redirects=False)
        assert placed.headers["location"].startswith(roomy.url)
    assert cluster.report(small)["disk_mib_total"] == 30


def test_a_worker_that_is_full_for_one_client_still_gets_the_others():
    fleet, disk = fleet_with(), {"total_mib": 100, "used_mib": 90}
    worker = Reporter(fleet, "a", disk=DiskReport(**disk, full_for=["greedy"]))

    def place(client_id):
        try:
            request = PlacementRequest(client_id=client_id, virtualization="container", image=None, cpu=1)
            return fleet.place(request, 0)[0].report.hostname
        except ApiError as error:
            return error.code

    assert (place("greedy"), place("quiet")) == ("disk_full", "a")
    worker.report(disk=DiskReport(**disk, full=True))
    assert place("quiet") == "disk_full"
    Reporter(fleet, "busy", leased=Usage(8, 4096, 8))
    assert place("quiet") == "no_capacity"


def test_the_cache_evicts_the_image_unused_for_longest_and_none_that_a_guest_rests_on(make_cluster, tmp_path):
    need("skopeo", "skopeo")
    for name, mib in {"held": 15, "a": 15, "b": 15, "c": 15, "d": 15, "huge": 70}.items():
        write_archive(
            tmp_path / name, build(entry("name", name.encode()), entry("bulk", os.urandom(1024) * 1024 * mib))
        )
    cluster = make_cluster()
    worker = cluster.add_worker(disk_mib=100, container_archive_dir=tmp_path)
    held = cluster.api_for("bob").create(image="archive:held")
    held.ok("POST", "/stop")
    for name in "abacd":
        cluster.api.create(image=f"archive:{name}").ok("DELETE")
    cached = {path.read_text() for path in worker.state_dir.glob("container/images/*/root/name")}
    assert cached == {"held", "a", "c", "d"} and stored_mib(worker) < 100
    refusal = cluster.api("POST", "/sandboxes", json={"image": "archive:huge"})
    assert error_of(refusal) == (507, "disk_full") and "image" in refusal.text
    held.ok("POST", "/start")
    assert held.sh("cat /name") == "held"


def test_output_gives_way_before_its_client_is_refused_and_spares_a_neighbours(make_cluster):
    cluster = make_cluster()
    worker = cluster.add_worker(disk_mib=64)
    box, neighbour = cluster.api.create(), cluster.api_for("bob").create()
    kept = neighbour.run("head -c 3M /dev/zero").info["exec_id"]
    floods = [box.start("head -c 100M /dev/zero; echo last") for _ in range(4)]
    for flood in floods:
        eventually(lambda: box.ok("GET", f"/exec/{flood}")["exit_code"] == 0, 90)  # noqa: B023
    assert stored_mib(worker, "output") < 52
    expired = box("GET", f"/exec/{floods[-1]}/frames")
    assert error_of(expired) == (410, "output_expired")
    assert box.finish(floods[-1], expired.json()["error"]["first_cursor"]).stdout.endswith(b"last\n")
    assert len(neighbour.finish(kept).stdout) == 3 * MIB
    cluster.api.create()


def test_a_writer_is_stopped_at_its_clients_share_and_a_neighbour_writes_on(make_cluster):
    cluster = make_cluster()
    cluster.add_worker(disk_mib=64)
    box, neighbour = cluster.api.create(), cluster.api_for("bob").create()
    stopped = box.run("for n in $(seq 300); do head -c 4M /dev/zero > $n || exit 28; sleep 0.1; done")
    assert stopped.code == 28 and b"No space" in stopped.stderr
    assert error_of(box("PUT", "/files?path=more", content=bytes(4 * MIB))) == (507, "disk_full")
    assert neighbour.sh("head -c 2M /dev/zero > file; sleep 1; echo more >> file; echo written") == "written"
    cluster.api_for("carol").create()
    box.sh("rm ./*")
    eventually(lambda: box.run("head -c 4M /dev/zero > more").code == 0)


def test_clients_that_overshoot_still_leave_room_for_the_next():
    ledger = DiskLedger(1000, lambda: 10**12)
    for client_id in ("a", "b"):
        ledger.open(client_id).measured(5000 * MIB)
    assert ledger.report().full_for == ["a", "b"]
    ledger.check("c", 20 * MIB)


def test_copies_made_together_cannot_count_on_the_same_room():
    ledger = DiskLedger(None, lambda: 1000 * MIB, lambda: 10_000)
    ledger.open("a").reserve(400 * MIB, 3000)
    ledger.recount()
    with pytest.raises(ApiError, match="share of the worker's disk"):
        ledger.open("a").reserve(400 * MIB)
    with pytest.raises(ApiError, match="share of the worker's inodes"):
        ledger.open("a").reserve(MIB, 3000)
    ledger.open("b").reserve(100 * MIB, 3000)


def test_the_default_follows_what_the_file_system_can_spare():
    free = [1000 * MIB]
    ledger = DiskLedger(None, lambda: free[0])
    assert ledger.report().total_mib == 900
    free[0] = 0
    with pytest.raises(ApiError, match="disk is full"):
        ledger.recount()
        ledger.check("a")


def test_records_of_resting_sandboxes_are_bounded_for_each_client():
    capacity = Capacity(Usage(1, 1, 1), DiskLedger(None, lambda: 10**12), lambda: None)
    for number in range(4096):
        capacity.check_new_sandbox("greedy")
        capacity.note_resting(f"sandbox{number}", "greedy", 1000)
    with pytest.raises(ApiError, match="too many stopped"):
        capacity.check_new_sandbox("greedy")
    capacity.check_new_sandbox("quiet")
    capacity.end_lease("sandbox0")
    capacity.check_new_sandbox("greedy")
