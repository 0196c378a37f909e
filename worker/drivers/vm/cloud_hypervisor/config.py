"""The configuration of a Cloud Hypervisor guest. Paths are relative, since a Unix socket's must be short."""

import ctypes
import io
import sys
import tarfile
from pathlib import Path
from typing import Any

from traforetto.common.api import limits
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.vm.shared.disks import BASE, DISK
from traforetto.worker.drivers.vm.shared.images import ImageSpec
from traforetto.worker.drivers.vm.shared.machine import GIVEN_TO_GUEST

SOCKETS = "sockets"  # the one folder in which Landlock lets Cloud Hypervisor make files
CONSOLE = f"{SOCKETS}/console"
VSOCK = f"{SOCKETS}/vsock"
KEY_DISK = "keys.tar"
_KEY_DISK_SERIAL = "traforetto-keys"
_GUEST_CID = 3  # each process is its own vsock host, so all guests can have the same
_LANDLOCK_CREATE_RULESET, _ASK_FOR_VERSION, _NEEDED_VERSION = 444, 1, 3


def vm_config(spec: GuestSpec, image: ImageSpec) -> dict[str, Any]:
    """The body of `vm.create`. The guest's only link is vsock: a tap device would need privilege and a firewall."""
    payload = {"kernel": f"{BASE}/{image.kernel}", "cmdline": f"{image.command_line} panic=-1 no_timer_check"}
    config: dict[str, Any] = {
        "payload": payload | ({"initramfs": f"{BASE}/{image.initrd}"} if image.initrd else {}),
        "cpus": {"boot_vcpus": spec.cpu, "max_vcpus": spec.cpu, "nested": False},
        "memory": {"size": spec.memory_mib * limits.MIB},
        "disks": [
            # The worker wrote each header in the chain, and a guest cannot reach one.
            {"path": DISK, "image_type": "Qcow2", "backing_files": True},
            {"path": KEY_DISK, "image_type": "Raw", "readonly": True, "serial": _KEY_DISK_SERIAL},
        ],
        "vsock": {"cid": _GUEST_CID, "socket": VSOCK},
        "serial": {"mode": "Socket", "socket": CONSOLE},  # and not a file, which a guest could fill
        "console": {"mode": "Off"},
    }
    if has_landlock():
        # It allows itself the files named above, but neither backing files nor the making of sockets.
        rules = [{"path": BASE, "access": "r"}, {"path": SOCKETS, "access": "rw"}]
        config |= {"landlock_enable": True, "landlock_rules": rules}
    return config


def write_key_disk(folder: Path) -> None:
    """Write the guest's keys as a disk. A tar file is whole sectors long, and is read with no file system."""
    (folder / KEY_DISK).touch(0o600)
    with tarfile.open(folder / KEY_DISK, "w", format=tarfile.USTAR_FORMAT) as archive:
        for name in GIVEN_TO_GUEST:
            entry, content = tarfile.TarInfo(name), (folder / name).read_bytes()
            entry.size, entry.mode = len(content), 0o600 if name == "host_key" else 0o644
            archive.addfile(entry, io.BytesIO(content))


def has_landlock() -> bool:
    if sys.platform != "linux":
        return False
    arguments = map(ctypes.c_long, (_LANDLOCK_CREATE_RULESET, 0, 0, _ASK_FOR_VERSION))
    return bool(ctypes.CDLL(None).syscall(*arguments) >= _NEEDED_VERSION)
