"""Guests that are restored. `test_sandboxes.py` and its neighbours put one through the rest of its life."""

import os
import time
from dataclasses import replace

import psutil
import pytest

from tests.contract.driver import Bench
from traforetto.worker.drivers.catalog import DriverSettings
from traforetto.worker.drivers.vm.qemu import boot_snapshots
from traforetto.worker.drivers.vm.qemu.boot_snapshots import checked_disk, seal
from traforetto.worker.drivers.vm.qemu.emulator import Emulator, Hardware
from traforetto.worker.drivers.vm.qemu.machine import QemuMachine
from traforetto.worker.drivers.vm.shared.disks import BASE, make_disk_on
from traforetto.worker.errors import DriverError

pytestmark = pytest.mark.timeout(900)  # the first test may have to build the image
MACHINE = b"m" * 32
ITS_OWN = "cat /run/traforetto/authorized_keys /proc/sys/kernel/random/boot_id; od -An -N16 -tx1 /dev/urandom"


@pytest.fixture
async def bench(images_dir, tmp_path):
    bench = Bench("qemu", DriverSettings(qemu_images_dir=images_dir, qemu_acceleration="off"), tmp_path)
    yield bench
    for spec in bench.specs:
        await bench.driver.destroy(spec.guest_id)
    await bench.driver.close()


def folder_of(bench, spec):
    return bench.folder / "qemu/guests" / spec.guest_id


def was_restored(bench, spec):
    pid = int((folder_of(bench, spec) / "pid").read_text().split()[0])
    return "-incoming" in psutil.Process(pid).cmdline()


async def test_restored_guests_share_no_secret_and_a_damaged_snapshot_is_made_again(bench, monkeypatch):
    monkeypatch.setattr(boot_snapshots, "MAX_SNAPSHOTS", 1)
    (folder := bench.folder / "qemu/boots").mkdir(parents=True)
    first = await bench.spec()
    (folder / f"{first.image_version}-2-512").touch()
    (snapshot := folder / f"{first.image_version}-1-512").write_bytes(b"half of one" * 100)
    await bench.driver.start(first)
    assert not was_restored(bench, first) and list(folder.iterdir()) == [snapshot]
    await bench.sh(first, "echo mine > note; sync")

    await bench.restart()
    guests = [first, await bench.started(), await bench.started()]
    assert was_restored(bench, guests[1]) and was_restored(bench, guests[2])
    earliest, clock, latest = time.time(), float(await bench.sh(guests[2], "date +%s.%N")), time.time()
    assert earliest - 2 < clock < latest + 2
    assert await bench.sh(guests[1], "ls") == ""
    lines = [line for spec in guests for line in (await bench.sh(spec, ITS_OWN)).splitlines()]
    assert len(set(lines)) == len(lines) == 9

    content, given = snapshot.read_bytes(), folder_of(bench, first)
    assert b"traforetto: paused" in content  # so memory can be searched
    assert (given / "host_key").read_bytes().splitlines()[4] not in content
    assert (given / "authorized_keys").read_bytes().split()[1] not in content
    assert not list(bench.folder.glob("qemu/guests/*/*.part"))


async def test_snapshots_are_counted_and_go_with_their_image_or_the_setting(bench):
    version = await bench.driver.resolve("debian")
    (folder := bench.folder / "qemu/boots").mkdir()
    small, large = f"{version}-1-512", f"{version}-2-1024"
    for name in (small, large, "0123456789abcdef-1-512"):
        (folder / name).write_bytes(os.urandom(1 << 20))
    sizes = {image.version: image.size_bytes for image in await bench.driver.cached_images()}
    assert sizes.keys() == {version, small, large} and sizes[small] >= 1 << 20

    await bench.driver.evict_image(small)
    assert os.listdir(folder) == [large]
    await bench.driver.evict_image(version)
    assert os.listdir(folder) == []

    await bench.driver.resolve("debian")
    (folder / small).touch()
    bench.settings = bench.settings.model_copy(update={"qemu_boot_snapshots": False})
    await bench.restart()
    assert [image.version for image in await bench.driver.cached_images()] == [version]


async def test_another_qemu_size_accelerator_or_image_is_another_machine(bench, tmp_path):
    spec, machine = await bench.spec(), QemuMachine(tmp_path)
    await make_disk_on(bench.folder / "qemu/bases/debian" / spec.image_version, tmp_path)
    (program := tmp_path / "program").write_text("a build")
    emulator = Emulator(str(program), "7.2", "q35", ())

    def fingerprint(emulator=emulator, accelerator="tcg", **size):
        machine.choose(Hardware(board="q35", accelerator=accelerator))
        return boot_snapshots.fingerprint_of(machine, emulator, spec.model_copy(update=size))

    seen = [fingerprint(), fingerprint(replace(emulator, release="8.0")), fingerprint(accelerator="kvm")]
    seen += [fingerprint(cpu=2), fingerprint(memory_mib=1024)]
    assert fingerprint() == seen[0]
    program.write_text("a newer build")
    seen.append(fingerprint())
    (disk := tmp_path / BASE / machine.image.disk).unlink()
    disk.write_text("another")
    seen.append(fingerprint())
    assert len(set(seen)) == len(seen)


@pytest.mark.parametrize(
    ("spoil", "machine", "complaint"),
    [
        (lambda whole: b"", MACHINE, "damaged"),
        (lambda whole: whole[:-1], MACHINE, "damaged"),
        (lambda whole: whole.replace(b"memory", b"memorx", 1), MACHINE, "damaged"),
        (lambda whole: whole.replace(b"the disk", bytes(8)), MACHINE, "damaged"),
        (lambda whole: whole.replace(MACHINE + b"\x08", MACHINE + b"\x09"), MACHINE, "damaged"),
        (lambda whole: whole, b"n" * 32, "stale"),
    ],
)
def test_only_a_whole_file_from_the_same_machine_is_used(tmp_path, spoil, machine, complaint):
    (snapshot := tmp_path / "snapshot").write_bytes(b"memory" * 400_000)
    (disk := tmp_path / "disk").write_bytes(b"the disk")
    seal(snapshot, disk, MACHINE)
    with snapshot.open("rb") as file:
        assert (checked_disk(file, MACHINE), file.tell()) == (b"the disk", 0)
    snapshot.write_bytes(spoil(snapshot.read_bytes()))
    with snapshot.open("rb") as file, pytest.raises(DriverError, match=complaint):
        checked_disk(file, machine)
