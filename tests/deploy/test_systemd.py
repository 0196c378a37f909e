"""An emulated VM with systemd and cgroup version 2, in which the wheel and the units are installed and tried."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.debian import bootstrap, built_once
from tests.harness.product_image import ROOT, download
from tests.harness.tools import need
from tests.harness.vm_image import vm_images_dir

pytestmark = pytest.mark.timeout(5400)
_INSTALLED = (
    "ca-certificates curl dbus dbus-user-session initramfs-tools iproute2 kmod linux-image-cloud-amd64 mount openssl "
    "procps python3 python3-venv qemu-system-x86 qemu-utils systemd-sysv uidmap"
)
_TEST_TOOLS = ("hypothesis", "pytest", "pytest-asyncio", "pytest-timeout", "pytest-xdist")
# The units need a newer systemd than Debian 12's own. What the product depends on is installed here, at full speed.
_FINISH = """set -e
sed -n '1s/ bookworm / bookworm-backports /p' "$1/etc/apt/sources.list" >"$1/etc/apt/sources.list.d/newer.list"
chroot "$1" sh -ec 'apt-get update -qq; apt-get install -qqy -t bookworm-backports systemd systemd-sysv libpam-systemd'
cp -r "$MIRROR/../wheels" "$1/tmp"
chroot "$1" sh -ec 'python3 -m venv /opt/traforetto; /opt/traforetto/bin/pip install -q --no-index /tmp/wheels/*'
rm -r "$1/tmp/wheels"
cp -L "$1/vmlinuz" "$1/initrd.img" "$MIRROR/.."
printf '127.0.0.1 localhost controller.example.com worker-1.example.com\\n' >"$1/etc/hosts"
"""


def vm_folder():
    def make(folder):
        download(folder / "wheels", f"{ROOT}[hub]", *_TEST_TOOLS)
        bootstrap(folder, _INSTALLED, _FINISH)
        (folder / "tree").mkdir()
        subprocess.run(["tar", "-xf", "root.tar", "-C", "tree"], cwd=folder, check=True)
        subprocess.run(
            [need("mke2fs", "e2fsprogs"), "-qt", "ext4", "-d", "tree", "disk", "12G"], cwd=folder, check=True
        )
        shutil.rmtree(folder / "tree")
        (folder / "root.tar").unlink()

    return built_once("test-systemd", _INSTALLED + _FINISH + (ROOT / "constraints.txt").read_text(), make)


def payload(folder):
    source = shutil.copytree(
        ROOT, folder / "source", symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__")
    )
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, source], check=True
    )
    (folder / "images").symlink_to(vm_images_dir())
    parts = [*(path.name for path in folder.glob("*.whl")), "images/debian", "-C", source, "deploy", "tests"]
    subprocess.run(
        ["tar", "--sparse", "-cf", "payload.tar", *parts, "pyproject.toml"], cwd=folder, check=True
    )
    return folder / "payload.tar"


@pytest.mark.parametrize("part", ["service", "user", "kvm"])
def test_in_a_vm(tmp_path, part):
    vm, steps = (
        vm_folder(),
        "mkdir /srv/in && tar -xf /dev/vdb -C /srv/in && sh /srv/in/tests/deploy/in_vm/run.sh",
    )
    kernel_options = (
        "root=/dev/vda rw console=ttyS0 quiet panic=-1 norandmaps mitigations=off no_timer_check "
        f"systemd.run=\"/bin/sh -c '{steps} {part}'\" "
        "systemd.run_success_action=poweroff-force systemd.run_failure_action=poweroff-force"
    )
    command = [
        *(need("qemu-system-x86_64", "qemu-system-x86"), "-nodefaults", "-display", "none", "-no-reboot"),
        *(
            "-machine",
            "q35",
            "-accel",
            "tcg",
            "-cpu",
            "max,erms=off,fsrm=off,la57=off",
            "-smp",
            "2",
            "-m",
            "4096",
        ),
        *("-kernel", vm / "vmlinuz", "-initrd", vm / "initrd.img", "-append", kernel_options),
        *("-drive", f"file={vm}/disk,format=raw,if=virtio,snapshot=on"),
        *("-drive", f"file={payload(tmp_path)},format=raw,if=virtio,readonly=on"),
        *("-serial", f"file:{tmp_path}/console", "-device", "virtio-rng-pci"),
    ]
    subprocess.run(command, check=True, env={"TMPDIR": str(tmp_path)})
    console = Path(tmp_path, "console").read_text(errors="replace")
    assert f"all of {part} passed" in console, console[-20000:]
