"""A worker that is an ordinary user with no cgroup and no subordinate ids."""

import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.harness.cluster import FEWER_WALLS, TRAFORETTO, clean_env
from tests.harness.tools import need_root
from tests.worker.drivers.container import other_user

DEFAULTS = dict.fromkeys(FEWER_WALLS, "false")


@pytest.fixture(scope="module")
def user():
    need_root("to start a worker as another user")
    with tempfile.TemporaryDirectory(dir="/tmp") as home:
        yield other_user.worker_options(Path(home))


@pytest.mark.parametrize(
    ("setting", "problem"),
    [
        ("container_allow_unlimited", "nothing limits a container's memory"),
        ("container_allow_worker_account", "containers run as the worker's own user"),
    ],
)
def test_in_production_it_does_not_offer_containers_until_its_operator_allows_it(
    make_cluster, user, setting, problem
):
    worker = make_cluster().new_worker(**user, **{setting: "false"}).launch()
    assert worker.process.wait(120) == 2
    last_line = worker.log_path.read_text().splitlines()[-1]
    assert problem in last_line and f"set {setting}" in last_line


def test_doctor_says_what_production_needs(user):
    command = [*user["prefix"], *TRAFORETTO, "doctor", f"--state-dir={user['state_dir']}"]
    done = subprocess.run(command, env=clean_env(**user["env"], **DEFAULTS), capture_output=True, text=True)
    assert done.stdout.count("production mode refuses it") == 2, done.stdout + done.stderr
    assert "loginctl enable-linger" in done.stdout and "--add-subuids" in done.stdout


def test_in_development_it_offers_them_and_a_guest_with_no_quota_cannot_leave_its_cores(make_cluster, user):
    with make_cluster(production=False) as cluster:
        cluster.add_worker(**user | {"env": user["env"] | DEFAULTS})
        with cluster.api.create() as box:
            widening = box.run(["python3", "-c", "import os; os.sched_setaffinity(0, range(1024))"])
            assert b"PermissionError" in widening.stderr
            assert box.sh("nproc") == "1"
