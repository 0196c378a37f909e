import asyncio
import shutil
from functools import partial

import asyncssh
import pytest

from tests.contract.driver import DriverContract
from tests.harness.syncs import Syncs
from traforetto.worker.drivers.base import Hibernation
from traforetto.worker.drivers.vm.qemu.emulator import Hardware
from traforetto.worker.drivers.vm.qemu.machine import QemuMachine
from traforetto.worker.drivers.vm.shared.images import host_architecture, read_image
from traforetto.worker.errors import DriverError

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image


def machine_of(bench, spec):
    return QemuMachine(bench.folder / "qemu/guests" / spec.guest_id)


def change_image(bench, **changes):
    folder = bench.settings.qemu_images_dir / "debian"
    read_image(folder).spec.model_copy(update=changes).write_to(folder)
    return folder


@pytest.mark.parametrize("accelerator", ["kvm", "hvf", "tcg"])
def test_no_processor_has_virtualization_extensions(accelerator):
    words = Hardware(board="q35", accelerator=accelerator).arguments()
    cpu = words[words.index("-cpu") + 1]
    assert cpu.endswith(",vmx=off,svm=off") == (host_architecture() == "x86_64")
    assert "virtualization=on" not in " ".join(words)


class TestQemu(DriverContract):
    virtualization = "qemu"

    @pytest.fixture
    def driver_settings(self, images_dir, tmp_path):
        """With an image folder that a test may change."""
        (folder := tmp_path / "images/debian").mkdir(parents=True)
        (spec := read_image(images_dir / "debian").spec).write_to(folder)
        for name in spec.files:
            (folder / name).symlink_to(images_dir / "debian" / name)
        return {"qemu_images_dir": folder.parent, "qemu_acceleration": "off"}

    async def test_guests_outlast_their_image_and_a_hibernating_one_can_be_forked(self, bench):
        parent, child = await bench.started(), await bench.spec()
        await bench.sh(parent, "echo unflushed > note")
        await bench.driver.hibernate(parent)
        folder = change_image(bench, user="another", command_line="root=/dev/nothing")
        assert await bench.driver.resolve("debian") != parent.image_version
        assert len(list(bench.folder.glob("qemu/bases/*/*"))) == 1
        shutil.rmtree(folder)

        await bench.driver.fork(parent, child)
        await bench.driver.start(child)
        await bench.driver.wake(parent)
        assert await bench.sh(child, "cat note") == await bench.sh(parent, "cat note") == "unflushed"

        for name, refusal in ("client_key", "Permission denied"), ("host_key", "not trusted"):
            shutil.copy(machine_of(bench, parent).folder / name, machine_of(bench, child).folder)
            with pytest.raises(asyncssh.Error, match=refusal):
                await bench.driver.connect(child)

    async def test_memory_survives_a_save_that_is_cut_short_or_finds_no_room(self, bench):
        spec = await bench.started()
        machine = machine_of(bench, spec)
        await bench.sh(spec, "echo held > /dev/shm/note")

        saving = asyncio.create_task(bench.driver.hibernate(spec))
        while not (saving.done() or (machine.folder / "memory.part").exists()):
            await asyncio.sleep(0.001)
        await asyncio.sleep(0.03)
        saving.cancel()
        await asyncio.wait([saving])
        await bench.restart()
        assert await bench.driver.hibernate(spec) == Hibernation(keeps_processes=True, holds_memory=False)
        await bench.driver.wake(spec)

        (machine.folder / "memory.part").symlink_to("/dev/full")
        assert await bench.driver.hibernate(spec) == Hibernation(keeps_processes=True, holds_memory=True)
        await bench.driver.wake(spec)
        assert await bench.sh(spec, "cat /dev/shm/note") == "held"

    async def test_a_guests_files_are_synced_and_memory_of_the_last_release_wakes(self, bench, monkeypatch):
        """That release left the processor's virtualization extensions on."""
        syncs = Syncs(monkeypatch)
        with monkeypatch.context() as patch:
            patch.setattr("traforetto.worker.drivers.vm.qemu.driver.Hardware", partial(Hardware, version=1))
            spec = await bench.started()
        folder = machine_of(bench, spec).folder
        assert not syncs.missing(*(folder / "base").iterdir(), folder / "base", folder.parent)
        flags = await bench.sh(spec, "echo held > /dev/shm/note; grep -E '^(flags|Features)' /proc/cpuinfo")
        assert "svm" in flags.split() or host_architecture() == "arm64"

        await bench.driver.hibernate(spec)
        assert not syncs.missing(
            folder, *(folder / name for name in ("memory", "client_key", "hardware.json"))
        )
        syncs = Syncs(monkeypatch)
        await bench.driver.wake(spec)
        assert not (folder / "memory").exists() and not syncs.missing(folder)
        assert await bench.sh(spec, "cat /dev/shm/note") == "held"
        assert "vmx=off" not in " ".join(machine_of(bench, spec).arguments(spec))

    async def test_a_guest_that_cannot_boot_shows_its_console(self, bench):
        change_image(bench, initrd=None)
        with pytest.raises(DriverError, match=r"stopped while it booted.*Unable to mount root fs"):
            await bench.started()
        assert not any((await bench.driver.list()).values())

    async def test_an_error_carries_qemus_own_words(self, bench):
        folder = change_image(bench, kernel="empty")
        (folder / "empty").touch()
        with pytest.raises(DriverError, match=r"qemu.*(could not load|too old|invalid) kernel"):
            await bench.started()
