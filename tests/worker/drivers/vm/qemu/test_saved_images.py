"""Images saved from real VMs."""

import pytest

from tests.harness.api import Box
from tests.harness.registry import Registry
from tests.harness.sdk import client_of
from tests.harness.waiting import eventually
from tests.storage.trees import save
from tests.worker.drivers.vm.qemu.restoring import leave_boot_snapshot
from traforetto import Images
from traforetto.worker.drivers.base import GuestSpec, SavedOrigin
from traforetto.worker.drivers.vm.qemu.driver import QemuDriver
from traforetto.worker.drivers.vm.settings import QemuSettings
from traforetto.worker.drivers.vm.shared.disks import DISK, layer_files, make_disk_on
from traforetto.worker.drivers.vm.shared.tools import run_tool

pytestmark = pytest.mark.timeout(900)
KEY = "ssh-keyscan -t ed25519 localhost 2>/dev/null"


def test_it_is_saved_built_on_and_started_by_a_worker_that_has_only_the_registry(
    make_cluster, images_dir, tmp_path
):
    with Registry(tmp_path) as registry:
        cluster = make_cluster()
        options = {"drivers": "qemu", "qemu_images_dir": images_dir, "qemu_acceleration": "off"}
        options |= {"image_registry": registry.host, "image_registry_closed_by_network": True}
        first, second = cluster.add_workers(2, **options)
        leave_boot_snapshot(cluster, first)
        with cluster.create_on(first, virtualization="qemu", env={"SECRET": "hush" * 8}) as vm:
            vm.sh("echo kept >file; sudo chown 7:8 file; sudo rm /etc/motd")
            key, image = vm.sh(KEY), save(vm, "env")
            assert vm.sh("cat file") == "kept" and image["size_bytes"] < 100 << 20
        (layer,) = first.state_dir.glob("qemu/saved/*/base/layer*")
        assert b"kept\n" in layer.read_bytes() and b"hush" * 8 not in layer.read_bytes()
        first.stop()

        (tmp_path / "Dockerfile").write_text(
            "FROM saved:env\nENV A=b\nCOPY --chown=nobody Dockerfile /srv/\n"
            'USER nobody\nWORKDIR /srv\nCMD ["id", "-un"]\n'
        )
        Images(client_of(cluster)).build("app", tmp_path)
        with cluster.api.create(image="saved:app", image_user=True, image_command=True) as vm:
            assert second.worker_id in vm.id and vm.created["virtualization"] == "qemu"
            assert (
                vm.sh("echo $(id -un) $A ${SECRET-unset} $PWD $(stat -c %U Dockerfile)")
                == "nobody b unset /srv nobody"
            )
            assert vm.sh("stat -c %u:%g /home/admin/file; ls /etc/motd; true", user="root") == "7:8"
            assert vm.sh(KEY) not in ("", key)
            eventually(lambda: "data: nobody" in vm("GET", "/logs").text)
            for name in ("env", "app"):
                cluster.api.ok("DELETE", f"/images/{name}")
            vm.ok("POST", "/hibernate")
            with Box(cluster.api, vm.ok("POST", "/fork")) as child:
                assert child.sh("cat /home/admin/file", user="root") == "kept"
        assert not (second.state_dir / "qemu/boots").exists()


async def test_layers_can_be_merged_without_losing_a_block(images_dir, tmp_path):
    driver = QemuDriver(QemuSettings(qemu_images_dir=images_dir), tmp_path)
    base, layers = tmp_path / "bases/debian" / await driver.resolve("debian"), ()
    size = {"virtualization": "qemu", "image": "debian", "image_version": "", "cpu": 1, "memory_mib": 1}
    for number, rests_on in enumerate([0, 1, 2, 1]):
        (guest := tmp_path / "guests" / str(number)).mkdir(parents=True)
        await make_disk_on(base, guest)
        await run_tool("qemu-io", "-c", f"write -P {number + 1} {number}M 4k", DISK, cwd=guest)
        saved = SavedOrigin(layers=layers, config={}, base_image="debian")
        await driver.save(GuestSpec(guest_id=str(number), saved=saved, **size), str(number), rests_on)
        base, layers = driver.layers.base_at(str(number)), (*layers[:rests_on], str(number))
    assert len(layer_files(base)) == 2
    for number in range(4):
        await run_tool("qemu-io", "-r", "-c", f"read -P {number + 1} {number}M 4k", layer_files(base)[-1])
