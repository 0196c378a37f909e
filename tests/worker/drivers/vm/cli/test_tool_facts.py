"""What vetu's and tart's source say that they do, which their stand-ins have been taught."""

import asyncio
import json
import os
import subprocess
import sys

import psutil
import pytest

from tests.cli.test_dev import running_dev
from tests.harness.api import error_of
from tests.harness.cluster import TRAFORETTO, clean_env, free_port
from tests.harness.stand_ins.stand_in import StandIn
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE
from traforetto.worker.host.pid_file import PidFile


def variables_of(tool):
    return tool.worker_settings()["env"] | {"TRAFORETTO_VETU_PATH": str(tool.path)}


async def test_the_default_image_boots_with_no_home_in_the_environment(vetu, bench_on, monkeypatch):
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("VETU_HOME", raising=False)
    bench = bench_on(vetu)
    assert await bench.sh(await bench.started(), "echo up") == "up"


async def test_no_command_deletes_a_download(vetu, bench_on, monkeypatch):
    monkeypatch.setenv("VETU_HOME", str(vetu.home))
    (vetu.home / "lacks/CLOUDHV_EFI.fd").touch()
    bench = bench_on(vetu)
    starting = asyncio.ensure_future(bench.started())
    while not starting.done():
        await bench.driver.list()  # with no pause, so that one is likely to begin as a download does
    assert await bench.sh(starting.result(), "echo up") == "up"
    assert len(vetu.calls("run")) == 1


async def test_a_burst_of_boots_does_not_use_up_the_time_of_other_commands(vetu, bench_on):
    bench = bench_on(vetu, vm_command_timeout_seconds=6)
    specs = [await bench.spec() for _ in range(10)]
    await asyncio.gather(*map(bench.driver.start, specs))
    assert await bench.driver.list() == {spec.guest_id: True for spec in specs}


async def test_a_digest_that_went_with_its_tag_is_not_pulled_again(vetu, bench_on):
    bench = bench_on(vetu)
    spec = await bench.spec()
    vetu.publish(DEFAULT_IMAGE, release="2")
    vetu("pull", DEFAULT_IMAGE)
    await bench.driver.start(spec)
    assert await bench.sh(spec, "cat /etc/release") == "2"
    assert spec.image_version not in vetu("list", "--source", "oci").stdout


def test_too_few_cores_for_the_image_are_the_callers_to_mend(tart, make_cluster):
    tart.publish(DEFAULT_IMAGE, least_cpu=2)
    cluster = make_cluster(default_virtualization="tart")
    cluster.add_worker(**tart.worker_settings())
    refused = cluster.api("POST", "/sandboxes", json={"cpu": 1})
    assert error_of(refused) == (400, "unsatisfiable") and "2 CPU cores at minimum" in refused.text
    assert cluster.api.create(cpu=2).sh("echo up") == "up"


async def test_what_only_an_operator_can_mend_is_a_warning(tart, bench_on, monkeypatch):
    driver = bench_on(tart, vm_allowed_networks="0.0.0.0/0").driver
    said = " ".join((await driver.probe()).warnings)
    assert all(words in said for words in ("DHCPLeaseTimeSecs", "Local Network", "keychain", "filter is off"))
    monkeypatch.setattr(sys, "platform", "darwin")
    assert driver.obstacle(None).fix == "brew install openai/tools/tart"


def test_a_step_of_a_macs_clock_does_not_make_a_live_guest_look_dead(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    (pid_file := PidFile(tmp_path / "pid")).write(os.getpid())
    unstepped = psutil.Process.create_time
    monkeypatch.setattr(psutil.Process, "create_time", lambda process: unstepped(process) + 2)
    assert pid_file.live_pid() == os.getpid()


@pytest.mark.parametrize(("earlier_seconds", "is_live"), [(0, True), (-7, True), (60.25, False)])
def test_a_macs_pid_file_names_one_process_and_no_later_one(tmp_path, monkeypatch, earlier_seconds, is_live):
    monkeypatch.setattr(sys, "platform", "darwin")
    (tmp_path / "pid").write_text(f"{os.getpid()} {psutil.Process().create_time() - earlier_seconds}")
    assert (PidFile(tmp_path / "pid").live_pid() is not None) == is_live


@pytest.mark.parametrize("arch", [None, "riscv64"])
def test_doctor_boots_a_guest_or_gives_the_tools_own_words(tmp_path, arch):
    with StandIn("vetu", tmp_path / "vetu", **{"arch": arch} if arch else {}) as vetu:
        flags = ["--boot", "--json", f"--state-dir={tmp_path}", f"--qemu-images-dir={tmp_path}/none"]
        done = subprocess.run(
            [*TRAFORETTO, "doctor", *flags],
            env=clean_env(**variables_of(vetu)),
            capture_output=True,
            timeout=150,
        )
        assert vetu.vms() == [] and list(tmp_path.iterdir()) == [vetu.home]
    steps = {one["virtualization"]: one.get("steps") for one in json.loads(done.stdout)["drivers"]}
    for name in ("container", "process", *([] if arch else ["vetu"])):
        assert [(step["name"], step["error"]) for step in steps[name]] == [
            (step, None) for step in ("fetch", "boot", "command", "remove")
        ]
    assert done.returncode == bool(arch)
    assert not arch or 'built to run on "riscv64"' in steps["vetu"][1]["error"]


@pytest.mark.parametrize(("arch", "chosen"), [(None, "vetu"), ("riscv64", "container")])
def test_dev_prefers_vetu_only_if_it_boots(tmp_path, arch, chosen):
    with (
        StandIn("vetu", tmp_path / "vetu", **{"arch": arch} if arch else {}) as vetu,
        running_dev(tmp_path / "state", free_port(), **variables_of(vetu)) as (dev, printed),
    ):
        assert f"of the kind '{chosen}'" in "".join(printed)
        dev.terminate()
        said = dev.stderr.read()
    assert ("Passed over vetu" in said and "riscv64" in said) == bool(arch)
