"""The VM image that tests boot, built once for each recipe and kept outside the checkout."""

import fcntl
import hashlib
import os
import platform
import subprocess

from tests.harness.cluster import TRAFORETTO, clean_env
from tests.harness.tools import cache_folder, missing, need
from traforetto.worker.drivers.vm.shared.recipe.builder import RECIPE, RELAY, has_subordinate_ids


def need_image_tools():
    need("mmdebstrap", "mmdebstrap")
    need("mke2fs", "e2fsprogs")
    if os.geteuid() != 0:
        need("fakeroot", "fakeroot")
        need("newuidmap", "uidmap")
        if not has_subordinate_ids():
            missing("needs root, or a range for this user in /etc/subuid and /etc/subgid")


def need_qemu():
    arm = platform.machine() in ("aarch64", "arm64")
    need(*(("qemu-system-aarch64", "qemu-system-arm") if arm else ("qemu-system-x86_64", "qemu-system-x86")))
    need("qemu-img", "qemu-utils")


def vm_images_dir():
    """A value for `qemu_images_dir`. The first call takes minutes, so give its test a long timeout."""
    need_qemu()
    recipe = b"".join(
        path.read_bytes() for path in sorted([*RECIPE.iterdir(), *RELAY.iterdir()]) if path.is_file()
    )
    folder = cache_folder(f"test-images/{hashlib.sha256(recipe).hexdigest()[:16]}")
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "debian").exists():
            need_image_tools()
            command = [*TRAFORETTO, "image", "build", f"--qemu-images-dir={folder}"]
            built = subprocess.run(command, env=clean_env(), capture_output=True, text=True)
            assert built.returncode == 0, built.stderr
    return folder
