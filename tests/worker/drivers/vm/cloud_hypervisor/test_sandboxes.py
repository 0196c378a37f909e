"""Through the controller, on the stand-in or with --real-hypervisor on the real program. All share one VM."""

import time

import pytest

from tests.contract.execs import unique
from tests.contract.interpreters import shell_and_context_live_on
from tests.contract.network import FLUSH_THE_RULES, NetworkContract, attempts, set_policy, world
from tests.contract.survival import resumable_execs_go_on
from tests.harness.api import Box, error_of
from tests.harness.waiting import eventually
from tests.storage.trees import save

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


@pytest.fixture(scope="module")
def internet(tmp_path_factory, images_dir):
    with world(tmp_path_factory.mktemp("internet")) as opened:
        yield opened


@pytest.fixture(scope="module")
def worker_prefix(internet):
    return internet.worker_prefix


class TestNetwork(NetworkContract):
    pass


def test_a_paused_guest_outlasts_its_worker_and_wakes_with_its_processes_and_the_time(fleet, guest):
    pid = guest.sh("sleep 600 >/dev/null 2>&1 & echo $!")
    guest.sh("sudo date -s '1 hour ago'")  # as if it were to sleep for an hour
    with shell_and_context_live_on(guest):
        resumable_execs_go_on(guest, lambda: fleet.restart(fleet.workers[0]))
    assert guest.ok("POST", "/hibernate")["kept"] == ["disk", "processes"]
    earliest, guest_time, latest = time.time(), float(guest.sh(f"kill {pid} && date +%s.%N")), time.time()
    assert earliest - 2 < guest_time < latest + 2


def test_a_fork_has_its_own_keys_no_way_out_but_the_worker_and_ends_when_it_reboots(fleet, guest):
    name, keys = unique(), "sudo sha256sum /run/traforetto/host_key /run/traforetto/authorized_keys"
    pid = guest.sh(f"echo both > {name}; sleep 600 >/dev/null 2>&1 & echo $!")
    with Box(guest.api, guest.ok("POST", "/fork", json={})) as fork:
        assert fork.sh(f"echo fork >> {name}; cat {name}") == "both\nfork"
        assert guest.sh(f"kill {pid} && cat {name}") == "both"
        assert not set(fork.sh(keys).splitlines()) & set(guest.sh(keys).splitlines())
        assert fork.run("cat /run/traforetto/host_key || cat /dev/vdb").code == 1

        set_policy(fork, "public")
        assert attempts(fork, "11.0.0.2") == ["hello"]
        assert fork.sh(["python3", "-c", FLUSH_THE_RULES], user="root") == "0"
        assert fork.run("curl -sm 1 --noproxy '*' http://11.0.0.2/page").code == 28
        assert fork.sh("find /sys/class/net/ -type l -not -lname '*/virtual/*'") == ""

        fork.start("sudo reboot -f")
        eventually(lambda: len(fleet.workers[0].guest_pids()) == 1, 60)


def test_a_saved_image_starts_and_a_volume_is_refused(fleet, guest, program, images_dir):
    name = unique()
    guest.sh(f"echo saved > {name}")
    save(guest, "env")
    with fleet.api.create(image="saved:env", cpu=2) as box:
        assert box.sh(f"cat {name}; nproc") == "saved\n2"
    fleet.add_worker(drivers="container,cloud-hypervisor", qemu_images_dir=images_dir, **program)
    fleet.api.ok("POST", "/volumes", json={"name": "data", "size_mib": 64})
    answer = fleet.api("POST", "/sandboxes", json={"volumes": {"/data": {"name": "data"}}})
    assert error_of(answer) == (400, "unsatisfiable")
    assert "cloud-hypervisor sandboxes cannot have them" in answer.text
