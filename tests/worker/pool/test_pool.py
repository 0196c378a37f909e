"""One worker's warm pool, with real guests. Scripts that wait for the test run in `process` guests."""

import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.waiting import eventually

pytestmark = pytest.mark.quick


CORES, MAX_WARM, CONCURRENT_BOOTS = 4, 3, 2


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("pool"), production=False) as cluster:
        cluster.add_worker(
            drivers="container,process",
            cpu_cores=CORES,
            max_warm_guests=MAX_WARM,
            concurrent_boots=CONCURRENT_BOOTS,
            keepalive_seconds=1,
        )
        cluster.wait_until_settled()
        yield cluster


def configure(fleet, **table):
    """A floor of MAX_WARM leaves no room for the demand of earlier tests."""
    table = {"image": "host", "min_count": MAX_WARM} | table
    draft = fleet.config.with_suffix(".new")
    draft.write_text(
        "[[pool]]\n" + "".join(f"{name} = {json.dumps(value)}\n" for name, value in table.items())
    )
    draft.replace(fleet.config)


def pool_of(fleet, virtualization="container", cpu=1):
    pools = fleet.report(fleet.workers[0])["warm"]
    found = [pool for pool in pools if (pool["virtualization"], pool["cpu"]) == (virtualization, cpu)]
    return found[0] if found else {"target_count": 0, "ready": 0, "booting": 0, "last_error": None}


def guest_pids(fleet):
    return {
        path.parent.name: int(path.read_text().split()[0])
        for path in fleet.workers[0].state_dir.glob("*/guests/*/pid")
    }


def wait_until_full(fleet, virtualization="container"):
    def full():
        ready = pool_of(fleet, virtualization)["ready"]
        worker = fleet.workers[0]  # the controller's count may be of guests that have since gone
        return (
            ready == len(worker.guest_folders()) == worker.metric("worker_sandboxes_warm_ready") == MAX_WARM
        )

    eventually(full, 60)


def fill_afresh(fleet, script):
    old = set(fleet.workers[0].guest_folders())
    configure(fleet, warmup_script=script)
    eventually(lambda: not old & set(fleet.workers[0].guest_folders()), 60)
    wait_until_full(fleet)


class Gate:
    """A warmup script that signs in with its guest's home, and then waits."""

    def __init__(self, folder):
        self._arrivals, self._open = folder / "arrivals", folder / "open"
        self._arrivals.touch()
        self.script = f'echo "$HOME" >> {self._arrivals}; until test -e {self._open}; do sleep 0.1; done'

    @property
    def arrivals(self):
        return self._arrivals.read_text().splitlines()

    def open(self):
        self._open.touch()


def test_a_key_that_no_config_names_is_warm_after_its_creates_and_deletes(fleet):
    fleet.config.write_text("")
    with fleet.api.create(cpu=3) as first:
        assert first.created["start_type"] == "cold"
    eventually(lambda: pool_of(fleet, cpu=3)["ready"] == 1, 60)
    with fleet.api.create(cpu=3) as second:
        assert second.created["start_type"] == "warm"
        assert second.sh("echo hi") == "hi"


def test_slow_boots_are_bounded_and_never_pass_the_target(fleet, tmp_path):
    gate = Gate(tmp_path)
    configure(fleet, virtualization="process", warmup_script=gate.script)
    eventually(lambda: len(gate.arrivals) >= CONCURRENT_BOOTS, 60)
    for target in (MAX_WARM - 1, MAX_WARM):  # each is a report and an answer that could start more boots
        configure(fleet, virtualization="process", warmup_script=gate.script, min_count=target)
        eventually(lambda target=target: pool_of(fleet, "process")["target_count"] == target)
        assert (pool_of(fleet, "process")["ready"], len(gate.arrivals)) == (0, CONCURRENT_BOOTS)
    gate.open()
    wait_until_full(fleet, "process")
    assert len(gate.arrivals) == MAX_WARM


def test_a_create_takes_over_a_guest_that_is_booting(fleet, tmp_path):
    gate = Gate(tmp_path)
    configure(fleet, virtualization="process", warmup_script=gate.script)
    eventually(lambda: len(gate.arrivals) == CONCURRENT_BOOTS, 60)
    booting = gate.arrivals
    with ThreadPoolExecutor() as threads:
        creating = threads.submit(fleet.api.create, virtualization="process")
        try:
            eventually(lambda: len(gate.arrivals) > CONCURRENT_BOOTS)
            assert not creating.done()
        finally:
            gate.open()
    with creating.result() as box:
        assert box.created["start_type"] == "cold"
        assert box.sh('echo "$HOME"') in booting


def test_a_claimed_guest_ran_the_script_and_is_replaced_while_it_is_still_leased(fleet):
    fill_afresh(fleet, "echo prepared > ~/mark")
    with fleet.api.create() as box:
        assert (box.created["start_type"], box.sh("cat mark")) == ("warm", "prepared")
        eventually(lambda: fleet.report(fleet.workers[0])["live"] == MAX_WARM + 1)
        eventually(lambda: pool_of(fleet)["ready"] == MAX_WARM)


def test_a_create_straight_after_an_edit_gets_the_new_script(fleet):
    fill_afresh(fleet, "echo 0 > ~/mark")
    for version in "123":
        configure(fleet, warmup_script=f"echo {version} >> ~/mark")
        with fleet.api.create() as box:
            assert box.sh("cat mark") == version
        wait_until_full(fleet)


def test_a_create_straight_after_the_warm_guests_are_killed_works_and_the_pool_refills(fleet):
    fill_afresh(fleet, "echo alive > ~/mark")
    killed = guest_pids(fleet)
    for pid in killed.values():
        os.kill(pid, signal.SIGKILL)
    with fleet.api.create() as box:
        assert box.sh("cat mark") == "alive"
    eventually(lambda: not killed.keys() & {folder.name for folder in fleet.workers[0].guest_folders()})
    wait_until_full(fleet)


def test_a_guest_whose_ssh_goes_silent_is_reported_unready_then_rewarmed_and_reported_again(fleet):
    fill_afresh(fleet, "echo run >> ~/runs")
    worker, guests = fleet.workers[0], guest_pids(fleet)
    reconnects = worker.metric("worker_ssh_reconnects_total")
    for pid in guests.values():
        os.kill(pid, signal.SIGSTOP)
    try:
        eventually(lambda: pool_of(fleet)["ready"] == 0)
    finally:
        for pid in guests.values():
            os.kill(pid, signal.SIGCONT)
    wait_until_full(fleet)
    assert guest_pids(fleet) == guests
    assert worker.metric("worker_ssh_reconnects_total") >= reconnects + MAX_WARM
    with fleet.api.create() as box:
        assert box.created["start_type"] == "warm"
        assert box.sh("cat runs").split()[:2] == ["run", "run"]


@pytest.mark.parametrize("wanted", [{"cpu": CORES}, {"cpu": 2, "virtualization": "process"}])
def test_warm_guests_give_way_to_a_request_for_another_key_and_come_back(fleet, wanted):
    configure(fleet)
    wait_until_full(fleet)
    with fleet.api.create(**wanted) as box:
        assert (box.created["cpu"], box.sh("echo hi")) == (wanted["cpu"], "hi")
        eventually(lambda: pool_of(fleet)["ready"] == CORES - wanted["cpu"])
        assert fleet.report(fleet.workers[0])["cpu_allocated"] <= CORES
        assert len(fleet.workers[0].guest_folders()) <= 1 + CORES - wanted["cpu"]
    wait_until_full(fleet)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"warmup_script": "echo no disk >&2; exit 7"}, "exited with 7: no disk"),
        (
            {"warmup_script": "echo stuck; sleep 600", "warmup_timeout_seconds": 1},
            "did not end in 1 s: stuck",
        ),
    ],
)
def test_a_failing_script_yields_no_sandbox_and_shows_its_output_to_the_operator_alone(fleet, table, words):
    failures = fleet.workers[0].metric("worker_warmup_failures_total")
    configure(fleet, **table)
    answer = fleet.api("POST", "/sandboxes")
    assert error_of(answer) == (502, "warmup_failed")
    assert words.split(": ")[1] not in answer.text
    eventually(lambda: words in (pool_of(fleet)["last_error"] or ""))
    assert pool_of(fleet)["ready"] == 0
    assert fleet.api.ok("GET", "/sandboxes")["sandboxes"] == []
    assert fleet.workers[0].metric("worker_warmup_failures_total") > failures
    configure(fleet)
    wait_until_full(fleet)
    assert pool_of(fleet)["last_error"] is None


def test_a_failing_key_gives_up_its_share_and_recovers_by_itself(fleet, tmp_path):
    mended = tmp_path / "mended"
    configure(fleet, virtualization="process", warmup_script=f"test -e {mended}")

    def set_aside():
        pool = pool_of(fleet, "process")
        return pool["last_error"] and pool["target_count"] == 0

    eventually(set_aside, 60)
    mended.touch()
    wait_until_full(fleet, "process")
    assert pool_of(fleet, "process")["last_error"] is None


def test_an_image_that_does_not_exist_keeps_no_share(fleet):
    configure(fleet, image="no-such-image")
    with fleet.api.create():
        pass
    assert error_of(fleet.api("POST", "/sandboxes", json={"image": "no-such-image"})) == (
        400,
        "image_unavailable",
    )

    def others_have_its_room():
        pools = fleet.report(fleet.workers[0])["warm"]
        missing = [pool for pool in pools if pool["image"] == "no-such-image"]
        assert missing and "not among the worker's container_registries" in (missing[0]["last_error"] or "")
        return missing[0]["target_count"] == 0 and any(pool["target_count"] for pool in pools)

    eventually(others_have_its_room)
