"""podman, in namespaces and cgroups of its own, with all that it stores in one folder."""

import asyncio
import os
import subprocess

from tests.harness.tools import need
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.container.cgroup import Cgroup
from traforetto.worker.drivers.container.hierarchies import find_parents

_ENTER = 'for entrance in $ENTRANCES; do echo 0 > "$entrance"; done; exec "$@"'
_INSIDE = """set -e
for folder in /run /var/lib /var/cache /var/tmp /dev/shm; do mount -t tmpfs none $folder; done
mount -t cgroup2 -o ro none /sys/fs/cgroup  # crun refuses a host that has both versions
mount --bind "$RESOLV_CONF" /etc/resolv.conf
podman="podman --root $HOME/store --runroot /run/store --storage-driver overlay --runtime crun"
podman="$podman --cgroup-manager cgroupfs --events-backend none"
$podman load -qi "$ARCHIVE" >/dev/null
$podman run -i --init --pull never --network host --cgroups disabled --log-driver none \\
    --ulimit nofile=1024:1024 --ulimit nproc=1024:1024 localhost/debian:1 "$@"
"""


def run_in_podman(folder, archive, resolv_conf, command, script):
    """Its network is the caller's, which has to be the test's own."""
    for program in ("podman", "crun", "catatonit"):
        need(program, program)
    cgroup = Cgroup(folder / "cgroup.json")
    size = GuestSpec(
        guest_id="", virtualization="container", image="", image_version="", cpu=1, memory_mib=4096
    )
    cgroup.create(find_parents(None), f"traforetto-test-podman-{os.getpid()}", size, 2048)
    env = {
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "ENTRANCES": " ".join(cgroup.entrances),
        "HOME": folder,
        "TMPDIR": folder,
        "ARCHIVE": archive,
        "RESOLV_CONF": resolv_conf,
    }
    unshare = ["unshare", "--mount", "--pid", "--ipc", "--uts", "--cgroup", "--kill-child", "--mount-proc"]
    try:
        words = ["sh", "-c", _ENTER, "sh", *unshare, "sh", "-c", _INSIDE, "sh", *command]
        return subprocess.run(words, env=env, input=script, capture_output=True, timeout=800)
    finally:
        asyncio.run(cgroup.remove())
