"""Placement across real workers, in production mode."""

import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from tests.harness.api import Box, error_of
from tests.harness.cluster import Cluster
from tests.harness.waiting import eventually

WORKERS, CORES = 3, 20
FULL = (503, "no_capacity")


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Heartbeats are slow enough that a worker which boots 20 guests on a busy machine still counts as there."""
    config = '[[pool]]\nimage = "host"\nmin_count = 6\n'
    with Cluster(tmp_path_factory.mktemp("fleet"), config=config, heartbeat_seconds=2) as cluster:
        cluster.add_workers(WORKERS, cpu_cores=CORES, max_warm_guests=2)
        cluster.wait_until_settled()
        yield cluster


def total(fleet, field):
    return sum(worker[field] for worker in fleet.admin.ok("GET", "/workers")["workers"])


def guests(fleet):
    return {folder for worker in fleet.workers for folder in worker.guest_folders()}


def wait_until_idle(fleet):
    eventually(lambda: total(fleet, "sandboxes") + total(fleet, "reserved") == 0, 60)
    eventually(lambda: fleet.warm(cpu=1) == len(guests(fleet)) == 6, 60)


def worker_at(fleet, url):
    return next(worker for worker in fleet.workers if url.startswith(f"{worker.url}/"))


def placed(api, **body):
    """Where the controller sends a create that is not followed yet."""
    answer = api("POST", "/sandboxes", json=body, follow_redirects=False)
    assert answer.status_code == 307, answer.text
    return answer.headers["location"]


def follow(api, location, **body):
    """As curl does after a redirect: with no token of its own."""
    return api.http.post(location, json=body)


def test_sixty_creates_at_once_fill_three_workers_exactly_and_the_next_is_refused(fleet):
    wait_until_idle(fleet)
    with ThreadPoolExecutor(WORKERS * CORES) as threads, ExitStack() as stack:
        answers = list(threads.map(lambda _: fleet.api("POST", "/sandboxes"), range(WORKERS * CORES)))
        boxes = [stack.enter_context(Box(fleet.api, one.json())) for one in answers if one.status_code == 201]
        assert len(boxes) == 60, [answer.text for answer in answers if answer.status_code != 201]
        refused = fleet.api("POST", "/sandboxes")
        assert error_of(refused) == FULL and refused.headers["retry-after"]
        assert set(Counter(worker_at(fleet, box.created["url"]) for box in boxes).values()) == {CORES}
        for box in boxes:
            assert box.sh(f"echo {box.id} >> owners; cat owners") == box.id
        assert len(guests(fleet)) == 60
        boxes[0].ok("DELETE")
        stack.enter_context(fleet.api.create())


def test_a_worker_that_turns_out_full_sends_the_client_on(fleet):
    wait_until_idle(fleet)
    with fleet.api.create(cpu=CORES) as sleeper:
        home = worker_at(fleet, sleeper.created["url"])
        others = [worker for worker in fleet.workers if worker is not home]
        sleeper.ok("POST", "/stop")
        eventually(lambda: fleet.report(home)["cpu_allocated"] < CORES)
        for other in others:
            fleet.admin.ok("POST", f"/workers/{other.worker_id}/drain")
        try:
            location = placed(fleet.api)
        finally:
            for other in others:
                fleet.admin.ok("DELETE", f"/workers/{other.worker_id}/drain")
        sleeper.ok("POST", "/start")  # takes the room, with no word to the controller first
        answer = follow(fleet.api, location)
        assert answer.status_code == 201, answer.text
        with Box(fleet.api, answer.json()) as box:
            assert [hop.status_code for hop in answer.history] == [307]
            assert worker_at(fleet, location) is home
            assert worker_at(fleet, box.created["url"]) in others
            assert box.sh("echo hi") == "hi"
        eventually(lambda: total(fleet, "reserved") == 0)


def test_a_controller_restart_keeps_the_same_warm_guests_and_the_demand(fleet):
    with fleet.api.create():
        pass
    wait_until_idle(fleet)
    before = guests(fleet)
    fleet.restart(fleet.controller)
    fleet.wait_until_settled()
    eventually(lambda: fleet.warm("demand", cpu=1) > 0)
    assert (guests(fleet), fleet.warm("target_count", cpu=1)) == (before, 6)
    with fleet.api.create() as box:
        assert box.created["start_type"] == "warm"


def test_a_draining_worker_finishes_its_sandboxes_and_stays_draining_across_restarts(fleet):
    wait_until_idle(fleet)
    with fleet.api.create() as box:
        worker = worker_at(fleet, box.created["url"])
        drain = f"/workers/{worker.settings['hostname']}/drain"
        assert error_of(fleet.api("POST", drain)) == (403, "forbidden")
        assert fleet.admin.ok("POST", drain)["state"] == "draining"
        eventually(lambda: len(worker.guest_folders()) == 1)
        worker.stop(signal.SIGKILL)
        fleet.controller.stop(signal.SIGKILL)
        worker.start()
        fleet.restart(fleet.controller)
        assert fleet.report(worker)["state"] == "draining"
        assert box.sh("echo still here") == "still here"
        for _ in range(WORKERS):
            with fleet.api.create() as other:
                assert worker_at(fleet, other.created["url"]) is not worker
    eventually(lambda: fleet.report(worker)["sandboxes"] == fleet.report(worker)["live"] == 0)
    assert fleet.admin.ok("DELETE", drain)["state"] == "ready"
    wait_until_idle(fleet)


def test_a_reservation_that_is_never_followed_lapses_and_a_late_client_is_placed_again(make_cluster):
    cluster = make_cluster(reservation_seconds=5)
    worker = cluster.add_worker(cpu_cores=1)
    location = placed(cluster.api)
    assert error_of(cluster.api("POST", "/sandboxes")) == FULL
    eventually(lambda: cluster.report(worker)["reserved"] == 0)
    answer = follow(cluster.api, location)
    assert answer.status_code == 201, answer.text
    assert error_of(cluster.api("POST", "/sandboxes")) == FULL
    Box(cluster.api, answer.json()).ok("DELETE")
