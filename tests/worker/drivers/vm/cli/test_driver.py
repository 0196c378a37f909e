"""What the vetu and tart drivers share, beyond the driver suite."""

import asyncio
import shutil
import stat

import asyncssh
import pytest

from tests.harness.stand_ins.stand_in import StandIn
from tests.harness.waiting import eventually
from traforetto.worker.drivers.vm.cli.console import HALF_BYTES
from traforetto.worker.drivers.vm.cli.driver import DEFAULT_IMAGE
from traforetto.worker.drivers.vm.cli.login import with_key, with_password
from traforetto.worker.drivers.vm.shared import full_disk
from traforetto.worker.drivers.vm.shared.tools import kvm_obstacle
from traforetto.worker.drivers.vm.vetu.driver import capability_obstacle
from traforetto.worker.errors import DiskShortageError, DriverError


async def assert_nothing_is_left(tool, bench, spec):
    await bench.driver.destroy(spec.guest_id)
    assert (tool.vms(), tool.live_calls(), await bench.driver.list()) == ([], [], {})


async def test_guests_have_their_own_size_address_and_keys_and_refuse_the_password(tart, bench_on):
    bench = bench_on(tart)
    specs = [(await bench.spec()).model_copy(update={"cpu": n, "memory_mib": 700 * n}) for n in (1, 2)]
    await asyncio.gather(*map(bench.driver.start, specs))
    machines = [bench.driver.machine(spec.guest_id) for spec in specs]
    configs = [tart.config_of(machine.name) for machine in machines]
    assert [(config["cpu"], config["memory"]) for config in configs] == [(1, 700), (2, 1400)]
    assert stat.S_IMODE((machines[0].folder / "access.json").stat().st_mode) == 0o600

    one, other = (machine.login_record() for machine in machines)
    assert one.address != other.address
    with pytest.raises(asyncssh.PermissionDenied):
        await with_password(one.address, bench.settings.vm_image_table(DEFAULT_IMAGE))
    with pytest.raises(asyncssh.PermissionDenied):
        await with_key(one.model_copy(update={"client_key": other.client_key}))
    with pytest.raises(asyncssh.HostKeyNotVerifiable):
        await with_key(one.model_copy(update={"address": other.address}))


async def test_a_guest_starts_again_without_its_password_or_its_dot_ssh(vetu, bench_on):
    vetu.publish(DEFAULT_IMAGE, user="build.bot", password="a 'b\" $c")
    vetu.allow(DEFAULT_IMAGE, ssh_user="build.bot", ssh_password="a 'b\" $c")
    bench = bench_on(vetu)
    spec = await bench.started()
    await bench.sh(spec, "rm -rf .ssh")
    await bench.driver.stop(spec)
    bench.settings.vm_image = []
    await bench.restart()
    await bench.driver.start(spec)
    assert await bench.sh(spec, "id -un") == "build.bot"
    assert len(vetu.calls("clone")) == 1


@pytest.mark.parametrize(
    ("image", "complaint"),
    [
        ({"password": "another"}, "refused the password of admin; set ssh_user and ssh_password"),
        ({"sudo": False}, "sudo with no password: sudo: a password is required"),
        (
            {"sshd_config": "Match User admin\nPasswordAuthentication yes"},
            "still accepts the image's password",
        ),
        ({"sshd_config": "Nonsense yes"}, "`vetu run` ended: .*the guest ended"),
    ],
)
async def test_an_image_that_cannot_be_made_safe_never_counts_as_started(
    vetu, bench_on, monkeypatch, image, complaint
):
    vetu.publish(DEFAULT_IMAGE, **image)
    monkeypatch.setattr("traforetto.worker.drivers.vm.cli.driver._DENIED_SECONDS", 0)
    bench = bench_on(vetu)
    spec = await bench.spec()
    with pytest.raises(DriverError, match=complaint) as caught:
        await bench.driver.start(spec)
    assert vetu.password not in str(caught.value)
    with pytest.raises(DriverError):
        await bench.driver.connect(spec)
    await assert_nothing_is_left(vetu, bench, spec)


@pytest.mark.parametrize("step", ["clone", "set", "get", "run", "ip"])
async def test_a_failed_step_carries_the_tools_message(tart, bench_on, step):
    bench = bench_on(tart, vm_ssh_timeout_seconds=0.3 if step == "ip" else 60)
    spec = await bench.spec()
    complaint = f"`tart {step}` (failed|ended): Error: out of luck"
    with tart.fault(step, fail="out of\nluck\x1b"), pytest.raises(DriverError, match=complaint + "$"):
        await bench.driver.start(spec)
    await assert_nothing_is_left(tart, bench, spec)


@pytest.mark.parametrize("step", ["clone", "set", "run", "ip"])
async def test_a_start_that_is_cancelled_in_a_hung_step_leaks_nothing(vetu, bench_on, step):
    bench = bench_on(vetu)
    spec = await bench.spec()
    with vetu.fault(step, hang=True):
        starting = asyncio.create_task(bench.driver.start(spec))
        await asyncio.to_thread(eventually, lambda: vetu.live_calls(step))
        starting.cancel()
        await asyncio.wait([starting])
        assert step == "run" or vetu.live_calls(step) == []
        await assert_nothing_is_left(vetu, bench, spec)


async def test_a_hung_stop_is_overruled_and_a_failed_delete_is_not_taken_for_done(vetu, bench_on):
    bench = bench_on(vetu)
    spec = await bench.started()
    run = bench.driver.tool.run
    # Only what hangs is to run out of time.
    bench.driver.tool.run = lambda *words, **how: run(
        *words, **({"seconds": 60} if words[0] == "list" else how)
    )
    bench.driver.tool.command_seconds = 1
    with vetu.fault("stop", hang=True):
        await bench.driver.stop(spec)
    with (
        vetu.fault("delete", hang=True),
        pytest.raises(DriverError, match="`vetu delete` did not end in 1 s"),
    ):
        await bench.driver.destroy(spec.guest_id)
    eventually(lambda: vetu.live_calls() == [])
    bench.driver.tool.command_seconds = 60
    with vetu.fault("delete", fail="read-only"), pytest.raises(DriverError, match="read-only"):
        await bench.driver.destroy(spec.guest_id)
    assert await bench.driver.list() == {spec.guest_id: False}
    await assert_nothing_is_left(vetu, bench, spec)


async def test_a_vetu_guest_waits_out_a_full_host_disk_and_a_new_worker(vetu, bench_on, monkeypatch):
    monkeypatch.setenv("VETU_HOME", str(vetu.home))
    bench = bench_on(vetu)
    spec = await bench.started()
    machine = bench.driver.machine(spec.guest_id)
    await bench.sh(spec, "sudo touch /run/in-memory")
    with monkeypatch.context() as patch:
        patch.setattr(full_disk, "_LEAST_FREE_BYTES", 2**62)
        await asyncio.to_thread(eventually, lambda: machine.paused)
        await bench.restart()
        for move in (bench.driver.connect, bench.driver.resume_if_space):
            with pytest.raises(DiskShortageError, match="paused because the worker's disk is full"):
                await move(spec)
    assert await bench.sh(spec, "ls /run/in-memory") == "/run/in-memory"
    assert not machine.paused
    await assert_nothing_is_left(vetu, bench, spec)


async def test_a_vm_whose_folder_is_lost_is_still_listed_and_removed(vetu, bench_on):
    bench = bench_on(vetu)
    spec = await bench.started()
    shutil.rmtree(bench.folder)
    assert list(await bench.driver.list()) == [spec.guest_id]
    assert await bench_on(vetu).driver.list() == {}
    await bench.driver.destroy(spec.guest_id)
    assert vetu.vms() == []


async def test_run_gets_its_flags_no_secret_and_a_bounded_console(tart, bench_on, monkeypatch):
    for name in ("TRAFORETTO_JWT_SECRET", "CLOUD_KEY", "TART_REGISTRY_PASSWORD", "TART_HOME"):
        monkeypatch.setenv(name, "x")
    bench = bench_on(tart, tart_run_flags="--net-bridged=en0")
    with tart.fault("run", noise=20 * HALF_BYTES):
        spec = await bench.started()
    (run,), (pull,) = tart.calls("run"), tart.calls("pull")
    assert run["words"][:-1] == ["run", "--no-graphics", "--no-audio", "--no-clipboard", "--net-bridged=en0"]
    assert not {"TRAFORETTO_JWT_SECRET", "CLOUD_KEY"} & {*run["env"], *pull["env"]}
    assert "TART_HOME" in run["env"] and "TART_REGISTRY_PASSWORD" in set(pull["env"]) - set(run["env"])
    console = bench.driver.machine(spec.guest_id).folder / "console.log"
    eventually(lambda: console.read_bytes().endswith(b"guest login:\n"))
    assert HALF_BYTES <= console.stat().st_size <= 2 * HALF_BYTES


@pytest.mark.parametrize("name", ["vetu", "tart"])
async def test_a_probe_names_a_broken_or_missing_tool(name, bench_on, tmp_path, monkeypatch):
    tool = StandIn(name, tmp_path / "tool", boots=False)
    with tool.fault("list", fail="cannot make its home"):
        probe = await bench_on(tool).driver.probe()
    assert not probe.usable and "cannot make its home" in probe.detail and str(tool.path) in probe.fix

    by_path = bench_on(tool, **{f"{name}_path": None}).driver
    monkeypatch.setenv("PATH", str(tmp_path))
    probe = await by_path.probe()
    assert not probe.usable and name in probe.detail and probe.fix
    assert await by_path.list() == {}
    monkeypatch.setenv("PATH", str(tool.home))
    assert (await by_path.probe()).usable


def test_a_host_without_kvm_or_vetus_capabilities_is_told_the_command(tmp_path):
    (tmp_path / "plain").touch()
    assert "modprobe" in kvm_obstacle(tmp_path / "absent").fix
    assert kvm_obstacle(tmp_path / "plain") is None
    assert capability_obstacle(str(tmp_path / "plain")).fix == (
        f"sudo setcap cap_net_bind_service,cap_net_admin,cap_net_raw+eip {tmp_path}/plain"
    )
