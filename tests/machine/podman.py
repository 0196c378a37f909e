"""podman and buildah, in namespaces and cgroups of their own, with all that they store in one folder."""

import asyncio
import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from uuid import uuid4

from tests.harness.tools import cache_folder, missing, need, need_root
from traforetto.worker.drivers.base import GuestSpec
from traforetto.worker.drivers.container.cgroups.cgroup import Cgroup
from traforetto.worker.drivers.container.cgroups.hierarchies import find_parents

_LIMITS = "--ulimit nofile=1024:1024 --ulimit nproc=1024:1024"
RUN = f"$podman run -i --init --pull never --network host --cgroups disabled --log-driver none {_LIMITS}"
BUILD = f"$buildah build --pull-never --layers --network host {_LIMITS}"
_ENTER = 'for entrance in $ENTRANCES; do echo 0 > "$entrance"; done; exec "$@"'
_SET_UP = """set -e
for folder in /run /var/lib /var/cache /var/tmp /dev/shm; do mount -t tmpfs none $folder; done
mount -t cgroup2 -o ro none /sys/fs/cgroup  # crun refuses a host that has both versions
[ -z "$RESOLV_CONF" ] || mount --bind "$RESOLV_CONF" /etc/resolv.conf
store="--root $HOME/store --runroot /run/store --storage-driver overlay"
podman="podman $store --runtime crun --cgroup-manager cgroupfs --events-backend none"
buildah="$BUILDAH $store"
export BUILDAH_ISOLATION=chroot
"""


def buildah():
    """One that knows heredocs, which Debian 12's does not."""
    need("/usr/lib/podman/netavark", "netavark")
    for program in (cache_folder("tools") / "buildah/bin/buildah", shutil.which("buildah")):
        if program and os.path.exists(program):
            version = subprocess.check_output([program, "--version"], text=True)
            if tuple(map(int, re.findall(r"\d+", version)[:2])) >= (1, 33):
                return program
    return missing("needs buildah 1.33 or later; .ci/run installs it from conda-forge")


@contextmanager
def own_namespaces(folder, script, *arguments, **variables):
    """Gives the command line and the environment. Its network is the caller's."""
    need_root("for podman and buildah")
    for program in ("podman", "crun", "catatonit"):
        need(program, program)
    cgroup = Cgroup(folder / "cgroup.json")
    size = GuestSpec(
        guest_id="",
        virtualization="container",
        image="",
        image_version="",
        cpu=os.cpu_count(),
        memory_mib=4096,
    )
    cgroup.create(find_parents(None), f"traforetto-test-podman-{uuid4().hex}", size, 2048)
    env = {
        "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
        "ENTRANCES": " ".join(cgroup.entrances),
        "HOME": folder,
        "TMPDIR": folder,
        **variables,
    }
    unshare = ["unshare", "--mount", "--pid", "--ipc", "--uts", "--cgroup", "--kill-child", "--mount-proc"]
    try:
        yield ["sh", "-c", _ENTER, "sh", *unshare, "sh", "-c", _SET_UP + script, "sh", *arguments], env
    finally:
        asyncio.run(cgroup.remove())


def run_script(folder, script, *arguments, stdin=b"", **variables):
    with own_namespaces(folder, script, *arguments, **variables) as (words, env):
        return subprocess.run(words, env=env, input=stdin, capture_output=True, timeout=800)


def run_in_podman(folder, archive, resolv_conf, command, script):
    """Its network is the caller's, which has to be the test's own."""
    steps = f'$podman load -qi "$ARCHIVE" >/dev/null; {RUN} localhost/debian:1 "$@"'
    return run_script(folder, steps, *command, stdin=script, ARCHIVE=archive, RESOLV_CONF=resolv_conf)
