"""Image folders and the probe. Nothing here boots."""

import os
import subprocess

import pytest

from tests.harness.cluster import TRAFORETTO, clean_env
from tests.harness.tools import need
from tests.harness.vm_image import need_image_tools
from traforetto.worker.drivers.vm.qemu.driver import QemuDriver
from traforetto.worker.drivers.vm.settings import QemuSettings
from traforetto.worker.drivers.vm.shared.images import host_architecture
from traforetto.worker.errors import ImageError

SPEC = f"""version = 1
architecture = "{host_architecture()}"
kernel = "kernel"
disk = "disk.raw"
command_line = "root=/dev/vda"
user = "admin"
"""


@pytest.fixture
def image(tmp_path):
    (folder := tmp_path / "images/mine").mkdir(parents=True)
    (folder / "image.toml").write_text(SPEC)
    (folder / "kernel").write_text("no kernel")
    (folder / "disk.raw").write_text("first")
    return folder


def driver_in(tmp_path, **settings):
    return QemuDriver(QemuSettings(qemu_images_dir=tmp_path / "images", **settings), tmp_path / "state")


def build(tmp_path, *arguments):
    command = [*TRAFORETTO, "image", "build", f"--qemu-images-dir={tmp_path}/images", *arguments]
    return subprocess.run(command, env=clean_env(), capture_output=True, text=True)


async def test_a_host_with_no_image_is_told_to_build_one(tmp_path):
    probe = await driver_in(tmp_path).probe()
    assert not probe.usable and probe.fix.endswith("traforetto image build")
    assert not list(tmp_path.iterdir())


async def test_a_hypervisor_that_boots_nothing_means_emulation_unless_it_is_required(tmp_path, image):
    need("qemu-img", "qemu-utils")
    probe = await driver_in(tmp_path).probe()
    assert (probe.usable, probe.default_image) == (True, "mine")
    assert "emulation" in probe.detail and "emulated" in probe.warnings[0]
    probe = await driver_in(tmp_path, qemu_acceleration="required").probe()
    assert not probe.usable and "is required" in probe.detail and "qemu_acceleration" in probe.fix


async def test_a_disk_changed_in_place_is_a_new_version_and_leaves_the_old_copy_alone(tmp_path, image):
    driver = driver_in(tmp_path)
    first = await driver.resolve("mine")
    (image / "disk.raw").write_text("the second")
    assert (tmp_path / "state/bases/mine" / first / "disk.raw").read_text() == "first"
    assert await driver.resolve("mine") != first


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_spec_saved_on_windows_is_the_same_image(tmp_path, image, encoding):
    version = await driver_in(tmp_path).resolve("mine")
    (image / "image.toml").write_text(SPEC, encoding, newline="\r\n")
    assert await driver_in(tmp_path).resolve("mine") == version


@pytest.mark.parametrize("name", ["mine/../mine", "../images/mine", "{image}", "mine/", "x" * 500, "other"])
async def test_an_image_is_a_name_and_never_a_path(tmp_path, image, name):
    with pytest.raises(ImageError, match="no qemu image named"):
        await driver_in(tmp_path).resolve(name.format(image=image))


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("version = 1", "version = 2", "version: should be 1"),
        ("version = 1", "version =", "not valid TOML"),
        ("user =", "usr =", "did you mean user"),
        ('"disk.raw"', '"../disk.raw"', "disk: must be the name of a file in the image's folder"),
        ('"disk.raw"', '"gone.raw"', "names gone.raw"),
        (host_architecture(), "arm64" if host_architecture() == "x86_64" else "x86_64", "this host is"),
    ],
)
async def test_a_bad_spec_is_explained(tmp_path, image, old, new, complaint):
    (image / "image.toml").write_text(SPEC.replace(old, new))
    with pytest.raises(ImageError, match=complaint):
        await driver_in(tmp_path).resolve("mine")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["../up"], "cannot name an image"),
        (["--package", "vim jq"], "not a Debian package's name"),
        (["notes"], "is not an image"),
    ],
)
def test_a_build_refuses_bad_input_at_once(tmp_path, arguments, complaint):
    (tmp_path / "images/notes").mkdir(parents=True)
    refused = build(tmp_path, *arguments)
    assert refused.returncode == 2 and complaint in refused.stderr


def test_a_build_that_fails_says_why_and_keeps_the_old_image(tmp_path, image):
    need_image_tools()
    failed = build(tmp_path, "mine", f"--mirror=copy://{tmp_path}/no-mirror")
    assert failed.returncode == 2 and "mmdebstrap failed" in failed.stderr and "no-mirror" in failed.stderr
    assert os.listdir(image.parent) == ["mine"] and (image / "disk.raw").read_text() == "first"
