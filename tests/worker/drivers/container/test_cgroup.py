"""Version 2's limits against a folder laid out like it, and its freezer for real where it is mounted."""

import os
from pathlib import Path

import pytest

from tests.contract.driver import Bench
from tests.harness.tools import missing
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.catalog import DriverSettings
from traforetto.worker.drivers.container import probing
from traforetto.worker.drivers.container.cgroups import systemd_scope
from traforetto.worker.drivers.container.cgroups.cgroup import Cgroup
from traforetto.worker.drivers.container.cgroups.hierarchies import CgroupDirectory, find_parents
from traforetto.worker.host import own_cgroup

ALL = ["memory", "cpu", "pids", "freezer", "cpuacct"]
STRANGER = 0  # how a cgroup lists a process of another namespace
SPEC = GuestSpec(
    guest_id="g", virtualization="container", image="host", image_version="v", cpu=2, memory_mib=64
)


def lay_out(folder, pids=()):
    folder.mkdir(parents=True, exist_ok=True)
    files = {"type": "domain", "controllers": "cpu io memory pids", "subtree_control": ""}
    for name, text in (files | {"procs": "\n".join(map(str, pids))}).items():
        (folder / f"cgroup.{name}").write_text(text)
    return folder


@pytest.fixture
def top(tmp_path, monkeypatch):
    """The root of the tree, on a host with no systemd."""
    monkeypatch.setattr(systemd_scope, "systemd_is_here", lambda: False)
    (lay_out(tmp_path / "the top") / "cgroup.type").unlink()
    return tmp_path / "the top"


@pytest.fixture
def parents_from(tmp_path, top):
    def find(own, configured=None):
        (tmp_path / "cgroup").write_text(f"0::{own}\n")
        mount = str(top).replace(" ", "\\040")
        (tmp_path / "mountinfo").write_text(f"30 1 0:26 / {mount} rw shared:4 - cgroup2 cgroup2 rw\n")
        return find_parents(configured, tmp_path)

    return find


def test_a_service_with_a_subgroup_puts_guests_beside_it(top, parents_from):
    unit = lay_out(top / "t.service")
    lay_out(unit / "worker", [os.getpid()])
    assert parents_from("/t.service/worker") == [CgroupDirectory(str(unit), 2, ALL)]
    assert (unit / "cgroup.subtree_control").read_text() == "+memory +cpu +pids"


def test_a_worker_alone_in_a_scope_steps_down_into_a_leaf(top, parents_from):
    scope = lay_out(top / "run.scope", [os.getpid()])
    parents_from("/run.scope")
    assert (scope / "worker/cgroup.procs").read_text() == str(os.getpid())


SHARED = pytest.mark.parametrize(("name", "others"), [("t.service", []), ("session.scope", [STRANGER])])


@SHARED
def test_a_plain_service_or_a_shared_cgroup_is_left_as_it_is_if_systemd_refuses(
    top, parents_from, monkeypatch, name, others
):
    monkeypatch.setattr(systemd_scope, "systemd_is_here", lambda: True)
    monkeypatch.setattr(systemd_scope, "delegated_scope", lambda: None)
    own = lay_out(top / name, [os.getpid(), *others])
    assert parents_from(f"/{name}") == [CgroupDirectory(str(own), 2, ["freezer", "cpuacct"])]
    assert not (own / "worker").exists()
    assert (own / "cgroup.subtree_control").read_text() == ""


@SHARED
def test_from_a_plain_service_or_a_shared_cgroup_guests_go_into_a_scope_of_systemds(
    top, parents_from, monkeypatch, name, others
):
    monkeypatch.setattr(systemd_scope, "systemd_is_here", lambda: True)
    monkeypatch.setattr(systemd_scope, "delegated_scope", lambda: "/given.scope")
    own, scope = lay_out(top / name, [os.getpid(), *others]), lay_out(top / "given.scope")
    assert parents_from(f"/{name}") == [CgroupDirectory(str(scope), 2, ALL)]
    assert not (own / "worker").exists()


@pytest.mark.parametrize("limit", [None, 2**30])
def test_with_no_systemd_root_makes_a_cgroup_at_the_top_unless_that_would_escape_a_limit(
    top, parents_from, monkeypatch, limit
):
    monkeypatch.setattr(own_cgroup, "memory_cap", lambda: limit)
    monkeypatch.setattr(own_cgroup, "cpu_cap", lambda: None)
    own, made = lay_out(top / "shell", [os.getpid(), STRANGER]), lay_out(top / "traforetto")
    expected = (
        CgroupDirectory(str(own), 2, ["freezer", "cpuacct"]) if limit else CgroupDirectory(str(made), 2, ALL)
    )
    assert parents_from("/shell") == [expected]
    assert not (own / "worker").exists()


def test_a_configured_parent_is_used_only_if_it_exists(top, parents_from):
    assert parents_from("/t.service", "/sandboxes") == []
    parent = lay_out(top / "sandboxes")
    assert parents_from("/t.service", "/sandboxes") == [CgroupDirectory(str(parent), 2, ALL)]


def test_version_2_limits_are_written_and_its_counters_read(tmp_path, monkeypatch):
    limits = {"memory.max": "67108864", "memory.swap.max": "0", "cpu.max": "200000 100000", "pids.max": "99"}
    counters = {
        "memory.events": "oom 5\noom_kill 3\noom_group_kill 0\n",
        "memory.current": "5000\n",
        "memory.stat": "anon 3000\ninactive_file 1000\n",
        "cpu.stat": "usage_usec 2500000\nuser_usec 1\n",
    }

    def as_the_kernel(path, mkdir=os.mkdir):
        mkdir(path)
        for name, text in (dict.fromkeys(limits, "max") | counters).items():
            Path(path, name).write_text(text)

    with monkeypatch.context() as patch:
        patch.setattr(os, "mkdir", as_the_kernel)
        Cgroup(tmp_path / "record").create([CgroupDirectory(str(tmp_path), 2, ALL)], "guest", SPEC, 99)
    assert {name: (tmp_path / "guest" / name).read_text() for name in limits} == limits
    found = Cgroup(tmp_path / "record")
    assert found.entrances == [f"{tmp_path}/guest/cgroup.procs"]
    assert (found.oom_kills(), found.cpu_seconds(), found.memory_bytes()) == (3, 2.5, 4000)


@pytest.fixture
async def bench(tmp_path):
    bench = Bench("container", DriverSettings(), tmp_path / "state")
    yield bench
    for spec in bench.specs:
        await bench.driver.destroy(spec.guest_id)
    await bench.driver.close()


def cgroup_of(bench, spec):
    cgroup = Cgroup(bench.driver.folder_of(spec.guest_id) / "cgroup.json")
    return cgroup if cgroup.has("freezer") else missing("needs a cgroup that this user may freeze")


async def test_a_guest_freezes_and_is_removed_under_version_2(bench, tmp_path, monkeypatch):
    mounts = Path("/proc/self/mountinfo").read_text().splitlines(keepends=True)
    (tmp_path / "mountinfo").write_text("".join(line for line in mounts if " - cgroup2 " in line))
    (tmp_path / "cgroup").write_text(Path("/proc/self/cgroup").read_text())
    monkeypatch.setattr(probing, "find_parents", lambda configured: find_parents(configured, tmp_path))
    spec = await bench.started()
    cgroup = cgroup_of(bench, spec)
    folder = Path(cgroup.entrances[0]).parent
    await bench.driver.hibernate(spec)
    assert "frozen 1" in (folder / "cgroup.events").read_text()
    await bench.driver.wake(spec)
    assert await bench.sh(spec, "echo awake") == "awake"
    assert cgroup.cpu_seconds() > 0
    await bench.driver.hibernate(spec)
    await bench.driver.stop(spec)
    assert not folder.exists()


async def test_a_guest_whose_pid_was_never_recorded_is_ended_by_its_cgroup(bench):
    spec = await bench.started()
    entrances = cgroup_of(bench, spec).entrances
    await bench.driver.hibernate(spec)
    (bench.driver.folder_of(spec.guest_id) / "pid").unlink()
    await bench.restart()
    await bench.driver.destroy(spec.guest_id)
    assert not any(map(os.path.exists, entrances))


async def test_a_fork_leaves_a_frozen_parent_frozen_and_a_crash_during_one_does_not(bench):
    parent, child = await bench.started(), await bench.spec()
    cgroup = cgroup_of(bench, parent)
    await bench.driver.hibernate(parent)
    await bench.driver.fork(parent, child)
    assert cgroup.frozen
    (bench.driver.folder_of(parent.guest_id) / "paused-for-fork").touch()
    await bench.restart()
    assert await bench.sh(parent, "echo thawed") == "thawed"


async def test_a_guest_that_starts_programs_without_a_pause_freezes_every_time(bench):
    spec = await bench.started()
    cgroup = cgroup_of(bench, spec)
    await bench.sh(spec, "for n in 1 2 3; do sh -c 'while :; do /bin/true; done' >/dev/null 2>&1 & done")
    for _ in range(100):
        await bench.driver.hibernate(spec)
        assert cgroup.frozen
        await bench.driver.wake(spec)
        assert await bench.sh(spec, "echo awake") == "awake"
