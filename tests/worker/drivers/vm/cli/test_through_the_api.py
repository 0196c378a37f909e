"""A worker with both stand-ins, behind a controller with the stock default virtualization."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest

from tests.harness.api import error_of
from tests.harness.cluster import Cluster
from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.waiting import eventually
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE

POPULAR, MACOS, UNLISTED = "registry.test/popular:1", "registry.test/macos:1", "elsewhere.test/base:1"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    new_folder = tmp_path_factory.mktemp
    with StandIn("vetu", new_folder("vetu")) as vetu, StandIn("tart", new_folder("tart")) as tart:
        for image in (POPULAR, UNLISTED):
            vetu.publish(image)
        tart.publish(MACOS, os="darwin")
        vetu.tables[MACOS] = tart.tables[MACOS]
        with Cluster(new_folder("cluster"), default_virtualization=None, heartbeat_seconds=2) as cluster:
            allowed = f"{DEFAULT_IMAGE},registry.test/*,traforetto-*"
            settings = vetu.worker_settings(drivers="vetu,tart", tart_path=tart.path, allowed_images=allowed)
            worker = cluster.add_worker(**settings)
            cluster.wait_until_settled()
            yield SimpleNamespace(cluster=cluster, api=cluster.api, worker=worker, vetu=vetu, tart=tart)
        assert vetu.password not in worker.log_path.read_text()


def wait_until_empty(tool, worker):
    eventually(lambda: (tool.vms(), tool.live_calls(), worker.guest_folders()) == ([], [], []), 60)


def test_a_create_that_names_nothing_goes_to_vetu_and_is_gone_after_its_delete(fleet):
    with fleet.api.create(cpu=2) as box:
        assert (box.created["virtualization"], box.created["image"]) == ("vetu", DEFAULT_IMAGE)
        assert box.sh("uname -n") == "guest"
        (name,) = fleet.vetu.vms()
        config = fleet.vetu.config_of(name)
        assert (config["cpu"], config["memory"]) == (2, box.created["memory_mib"])
        assert error_of(fleet.api("POST", "/sandboxes", json={"image": name})) == (400, "image_unavailable")
    wait_until_empty(fleet.vetu, fleet.worker)


def test_an_image_is_pulled_once_for_many_creates(fleet):
    def pulls():
        return [call for call in fleet.vetu.calls("pull") if POPULAR in call["words"]]

    with ThreadPoolExecutor(4) as threads:
        with fleet.vetu.fault("pull", hold=True):
            creates = [threads.submit(fleet.api.create, image=POPULAR) for _ in range(4)]
            eventually(lambda: pulls() and len(fleet.api.ok("GET", "/sandboxes")["sandboxes"]) == 4)
        boxes = [create.result() for create in creates]
    assert (len(pulls()), len(fleet.vetu.vms())) == (1, 4)
    for box in boxes:
        box.ok("DELETE")
    wait_until_empty(fleet.vetu, fleet.worker)


def test_what_the_worker_does_not_allow_or_cannot_enforce_never_reaches_the_tool(fleet):
    clones = fleet.vetu.calls("clone")
    for body in ({"image": UNLISTED}, {"network": "none"}):
        assert error_of(fleet.api("POST", "/sandboxes", json=body)) == (400, "unsatisfiable")
    assert not [call for call in fleet.vetu.calls() if UNLISTED in call["words"]]
    assert fleet.vetu.calls("clone") == clones


@pytest.mark.parametrize("step", ["pull", "clone", "set", "run"])
def test_a_failure_at_any_step_carries_the_tools_message_and_leaves_no_vm(fleet, step):
    image = "registry.test/never-pulled:1" if step == "pull" else DEFAULT_IMAGE
    with fleet.vetu.fault(step, fail=f"no space left for {step}"):
        refused = fleet.api("POST", "/sandboxes", json={"image": image})
    assert error_of(refused) == (502, "driver_failed")
    assert f"no space left for {step}" in refused.json()["error"]["message"]
    wait_until_empty(fleet.vetu, fleet.worker)


def test_vetu_hibernates_by_stopping_and_keeps_the_disk(fleet):
    with fleet.api.create() as box:
        box.sh("echo kept > note")
        left = box.start("sleep 600", resumable=True)
        assert box.ok("POST", "/hibernate")["kept"] == ["disk"]
        assert box.finish(left).info["error"] == "the sandbox was hibernated"
        assert fleet.vetu.live_calls("run") == []
        assert box.sh("cat note") == "kept"
    wait_until_empty(fleet.vetu, fleet.worker)


def test_tart_keeps_processes_across_a_worker_restart_and_sets_the_clock(fleet):
    with fleet.api.create(virtualization="tart", image=MACOS) as box:
        box.sh("(n=0; while sleep 0.1; do n=$((n + 1)); echo $n >> count; done) >/dev/null 2>&1 &")
        assert box.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
        assert fleet.tart.live_calls("run") == []
        fleet.cluster.restart(fleet.worker)
        before = int(time.time())
        assert box.ok("POST", "/wake")["state"] == "running"
        # The stand-in wakes an hour behind.
        assert before - 2 <= int(box.sh("date +%s")) <= time.time() + 2
        seen = len(box.sh("touch count; cat count").split())
        counted = eventually(lambda: box.sh("cat count").split()[seen:])
        assert counted[0] == str(seen + 1)
    wait_until_empty(fleet.tart, fleet.worker)


@pytest.mark.parametrize("step", ["clone", "ip"])
def test_a_worker_killed_during_a_boot_adopts_or_removes_its_vms_and_spares_others(fleet, step):
    vetu, worker = fleet.vetu, fleet.worker
    foreign = ["mine", "traforetto-0123456789ab-g_of_another_worker"]
    with fleet.api.create() as leased, ThreadPoolExecutor(1) as threads:
        pid = leased.sh("sleep 600 >/dev/null 2>&1 & echo $!")
        (kept,) = vetu.vms()
        for name in foreign:
            vetu("clone", DEFAULT_IMAGE, name)
        with subprocess.Popen([vetu.path, "run", foreign[1]], stdout=subprocess.DEVNULL) as neighbour:
            try:
                with vetu.fault(step, hold=True):
                    create = threads.submit(fleet.api.create)
                    eventually(lambda: vetu.live_calls(step))
                    fleet.cluster.restart(worker)
                    assert isinstance(create.exception(), httpx.TransportError)
                    eventually(lambda: len(worker.guest_folders()) == 1)
                    assert vetu.live_calls(step) == []
                assert vetu.vms() == sorted([kept, *foreign])
                assert fleet.cluster.admin.ok("POST", "/cleanup")["guests"] == []
                assert neighbour.poll() is None
                assert leased.sh(f"kill -0 {pid} && echo alive") == "alive"
            finally:
                neighbour.kill()
    for name in foreign:
        vetu("delete", name)
    wait_until_empty(vetu, worker)


def test_without_vetu_a_create_is_unsatisfiable_and_a_hung_tool_is_a_timeout(make_cluster, tart):
    cluster = make_cluster(default_virtualization=None)
    worker = cluster.add_worker(**tart.worker_settings(boot_timeout_seconds=4))
    cluster.wait_until_settled()
    refused = cluster.api("POST", "/sandboxes")
    assert error_of(refused) == (400, "unsatisfiable")
    assert "no worker has vetu; on offer: tart" in refused.json()["error"]["message"]

    with tart.fault("run", hang=True):
        refused = cluster.api("POST", "/sandboxes", json={"virtualization": "tart"})
        assert error_of(refused) == (504, "driver_timeout")
        wait_until_empty(tart, worker)
    eventually(lambda: cluster.report(worker)["cpu_allocated"] == 0)
