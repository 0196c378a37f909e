"""What only the stand-in can be made to do, or can tell."""

import asyncio
import json
import subprocess

import pytest

from tests.contract.driver import Bench
from tests.harness.cluster import TRAFORETTO, clean_env
from tests.harness.stand_ins.cloud_hypervisor import checks
from tests.harness.stand_ins.cloud_hypervisor.stand_in import CloudHypervisor, processes_in
from tests.harness.tools import files_under
from tests.harness.waiting import eventually
from traforetto.worker.drivers.base import Hibernation, SavedOrigin
from traforetto.worker.drivers.catalog import DriverSettings
from traforetto.worker.drivers.vm.cloud_hypervisor import config, driver
from traforetto.worker.drivers.vm.cloud_hypervisor.machine import CloudHypervisorMachine
from traforetto.worker.drivers.vm.shared import disks, full_disk
from traforetto.worker.drivers.vm.shared.images import read_image
from traforetto.worker.errors import DiskShortageError, DriverError
from traforetto.worker.host.pid_file import PidFile

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


@pytest.fixture
def program(tmp_path):
    return CloudHypervisor(tmp_path / "program")


@pytest.fixture
async def bench(program, images_dir, tmp_path):
    """With an image folder that a test may change, and a state folder too deep for a socket's path."""
    (folder := tmp_path / "images/debian").mkdir(parents=True)
    (spec := read_image(images_dir / "debian").spec).write_to(folder)
    for name in spec.files:
        (folder / name).symlink_to(images_dir / "debian" / name)
    settings = DriverSettings(qemu_images_dir=folder.parent, cloud_hypervisor_path=program.path)
    bench = Bench("cloud-hypervisor", settings, tmp_path / ("deep, " * 20))
    yield bench
    await bench.driver.close()
    for spec in bench.specs:
        await machine_of(bench, spec).kill()


def machine_of(bench, spec):
    return CloudHypervisorMachine(bench.folder / "cloud-hypervisor/guests" / spec.guest_id)


def change_image(bench, **changes):
    folder = bench.settings.qemu_images_dir / "debian"
    read_image(folder).spec.model_copy(update=changes).write_to(folder)
    return folder


def assert_nothing_is_left(bench):
    eventually(lambda: not processes_in(bench.folder))
    assert not files_under(bench.folder / "cloud-hypervisor/guests")


@pytest.mark.parametrize(
    ("step", "fault", "complaint"),
    [
        ("launch", "exit", r"(?s)ended before it answered vm.create.*Failed to open hypervisor"),
        ("vm.create", "refuse", "refused vm.create: Error from API: vm.create was told to fail"),
        ("vm.create", "exit", r"(?s)ended before it answered vm.create.*told to crash"),
        ("vm.boot", "refuse", "refused vm.boot: Error from API: vm.boot was told to fail"),
        ("vm.boot", "exit", r"(?s)ended before it answered vm.boot.*told to crash"),
    ],
)
async def test_a_call_that_fails_is_named_and_leaves_nothing(bench, program, step, fault, complaint):
    spec = await bench.spec()
    program.misbehave({step: fault})
    with pytest.raises(DriverError, match=complaint):
        await bench.driver.start(spec)
    assert_nothing_is_left(bench)


@pytest.mark.parametrize("step", ["vm.create", "vm.boot"])
async def test_a_call_that_hangs_until_the_deadline_leaves_nothing(bench, program, step):
    program.misbehave({step: "hang"})
    starting = asyncio.create_task(bench.driver.start(await bench.spec()))
    await asyncio.to_thread(eventually, lambda: step in program.calls())
    starting.cancel()
    await asyncio.wait([starting])
    assert_nothing_is_left(bench)


async def test_a_step_before_the_launch_that_fails_leaves_nothing(bench, program, monkeypatch):
    spec = await bench.spec()
    with monkeypatch.context() as patch:
        (full := program.home / "qemu-img").write_text("#!/bin/sh\n: >disk.part; echo no space >&2; exit 1")
        full.chmod(0o755)
        patch.setenv("PATH", str(program.home), prepend=":")
        with pytest.raises(DriverError, match="no space"):
            await bench.driver.start(spec)
    assert_nothing_is_left(bench)
    program.path.unlink()
    with pytest.raises(DriverError, match="there is no program at"):
        await bench.driver.start(spec)
    assert_nothing_is_left(bench)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"kernel": "empty"}, "refused vm.boot.*Cannot load the kernel"),
        ({"initrd": None}, r"stopped while it booted.*Unable to mount root fs on unknown-block\(0,0\)$"),
        (
            {"command_line": "console=ttyS0 quiet cryptomgr.notests module_blacklist=vsock"},
            "did not answer on vsock.*built again",
        ),
    ],
    ids=["no kernel", "a panic", "no vsock"],
)
async def test_an_image_that_cannot_boot_is_explained_and_leaves_nothing(
    bench, monkeypatch, changes, complaint
):
    monkeypatch.setattr("traforetto.worker.drivers.vm.cloud_hypervisor.machine._VSOCK_SECONDS", 0.5)
    (change_image(bench, **changes) / "empty").touch()
    with pytest.raises(DriverError, match=complaint):
        await bench.started()
    assert_nothing_is_left(bench)


async def test_a_copy_that_is_cut_short_and_a_start_that_fails_lose_nothing(bench, program, monkeypatch):
    spec, child = await bench.started(), await bench.spec()
    machine = machine_of(bench, spec)
    await bench.sh(spec, "echo unflushed > note")

    # A worker dies in the middle of a fork, and so never resumes the guest.
    program.misbehave({"vm.resume": "refuse"})
    with pytest.raises(DriverError, match=r"refused vm\.resume"):
        await bench.driver.fork(spec, child)
    program.misbehave({})
    assert await machine.api.is_paused()
    await bench.restart()
    assert await bench.sh(spec, "cat note") == "unflushed"

    await bench.driver.hibernate(spec)
    await bench.driver.fork(spec, child)
    assert await machine.api.is_paused()

    # Its process goes while it hibernates, as when the host restarts.
    await PidFile(machine.folder / "pid").kill()
    eventually(lambda: not processes_in(machine.folder))
    assert await bench.driver.hibernate(spec) == Hibernation(keeps_processes=False, holds_memory=False)
    with pytest.raises(DriverError, match="restart it"):
        await bench.driver.wake(spec)
    program.misbehave({"vm.boot": "refuse"})
    with pytest.raises(DriverError, match=r"refused vm\.boot"):
        await bench.driver.start(spec)
    assert not processes_in(machine.folder) and not [p for p in files_under(machine.folder) if p.is_socket()]
    program.misbehave({})
    await bench.driver.start(spec)
    assert await bench.sh(spec, "cat note") == "unflushed"

    # A paused guest cannot see the button. This one ignores it, and its hypervisor hangs.
    await bench.driver.hibernate(spec)
    monkeypatch.setattr(driver, "_DELETE_SECONDS", 2)
    program.misbehave({"vm.power-button": "ignore", "vmm.shutdown": "hang"})
    for one in (spec, child):
        await bench.driver.destroy(one.guest_id)
    assert program.calls()[-3:] == ["vm.resume", "vm.power-button", "vmm.shutdown"]
    assert_nothing_is_left(bench)


async def test_a_guest_waits_out_a_full_host_disk_and_shuts_itself_down_when_deleted(
    bench, program, monkeypatch
):
    monkeypatch.setattr(driver, "_DELETE_SECONDS", 120)
    spec = await bench.started()
    assert await bench.sh(spec, "echo held > /dev/shm/note; grep -cwE 'vmx|svm' /proc/cpuinfo || :") == "0"
    with monkeypatch.context() as patch:
        patch.setattr(full_disk, "_LEAST_FREE_BYTES", 2**62)
        await asyncio.to_thread(eventually, lambda: "vm.pause" in program.calls())
        for move in (bench.driver.connect, bench.driver.resume_if_space, bench.driver.hibernate):
            with pytest.raises(DiskShortageError, match="paused because the worker's disk is full"):
                await move(spec)
    await asyncio.to_thread(eventually, lambda: not machine_of(bench, spec).held_still.exists())
    assert await bench.sh(spec, "cat /dev/shm/note") == "held"

    await bench.driver.destroy(spec.guest_id)
    assert program.calls()[-5:] == ["vm.create", "vm.boot", "vm.pause", "vm.resume", "vm.power-button"]
    assert_nothing_is_left(bench)


async def test_the_deepest_saved_image_is_one_that_it_opens(bench, monkeypatch):
    spec, most = await bench.spec(), bench.driver.capabilities.max_layers
    base, layers = bench.folder / "cloud-hypervisor/bases/debian" / spec.image_version, ()
    for number in range(most + 2):
        saved = SavedOrigin(layers=layers, config={}, base_image="debian")
        guest = spec.model_copy(update={"guest_id": str(number), "saved": saved})
        (machine := machine_of(bench, guest)).folder.mkdir(parents=True)
        await disks.make_disk_on(base, machine.folder)
        monkeypatch.chdir(machine.folder)
        asked = checks.DEFAULTS | config.vm_config(guest, machine.image)
        if number > most:
            with pytest.raises(checks.Refusal, match="nesting depth"):
                checks.check_disk(asked, asked["disks"][0])
            break
        checks.check_disk(asked, asked["disks"][0])
        await bench.driver.save(guest, str(number), number)
        base, layers = bench.driver.layers.base_at(str(number)), (*layers, str(number))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda asked: asked["cpus"].update(boot_cpus=1), "unknown field `boot_cpus`"),
        (lambda asked: asked["serial"].update(mode="socket"), "unknown variant `socket`"),
        (lambda asked: asked["disks"][0].pop("backing_files"), "Backing file support is disabled"),
        (lambda asked: asked["landlock_rules"].pop(0), "Backing file I/O error.*Permission denied"),
        (lambda asked: asked["landlock_rules"].pop(1), "Error binding: Permission denied"),
    ],
)
async def test_the_stand_in_refuses_a_config_that_is_wrong(bench, monkeypatch, change, complaint):
    right = config.vm_config

    def wrong(*arguments):
        change(asked := right(*arguments))
        return asked

    monkeypatch.setattr(config, "has_landlock", lambda: True)
    monkeypatch.setattr(config, "vm_config", wrong)
    with pytest.raises(DriverError, match=complaint):
        await bench.started()


async def test_the_probe_names_what_is_in_the_way(bench, program, tmp_path, monkeypatch):
    async def probe(**changes):
        found = await Bench(bench.name, bench.settings.model_copy(update=changes), tmp_path).driver.probe()
        assert not found.usable
        return f"{found.detail}; {found.fix}"

    old = CloudHypervisor(tmp_path / "old", version="52.0.0").path
    assert "v52.0.0 is older than v53; get v53" in await probe(cloud_hypervisor_path=old)
    assert "does not give Cloud Hypervisor's version" in await probe(cloud_hypervisor_path="true")
    assert "there is no program at" in await probe(cloud_hypervisor_path=tmp_path / "absent")
    assert "traforetto image build" in await probe(qemu_images_dir=tmp_path / "absent")
    program.misbehave({"launch": "exit"})
    assert "Failed to open hypervisor" in await probe()
    monkeypatch.setenv("PATH", "/nowhere")
    assert "qemu-utils" in await probe()


def test_doctor_reports_it_and_leaves_nothing(program, images_dir, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    flags = {"cloud-hypervisor-path": program.path, "qemu-images-dir": images_dir, "state-dir": scratch}
    done = subprocess.run(
        [
            *TRAFORETTO,
            "doctor",
            "--json",
            "--qemu-acceleration=off",
            *(f"--{k}={v}" for k, v in flags.items()),
        ],
        env=clean_env(TMPDIR=str(scratch)),
        capture_output=True,
    )
    (found,) = [
        one for one in json.loads(done.stdout)["drivers"] if one["virtualization"] == "cloud-hypervisor"
    ]
    assert (found["usable"], found["detail"], found["default_image"]) == (
        True,
        "Cloud Hypervisor v53.0",
        "debian",
    )
    assert not processes_in(scratch) and not files_under(scratch)
