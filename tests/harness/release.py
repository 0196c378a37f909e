"""Releases, each installed from git history once and kept outside the checkout."""

import fcntl
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from tests.harness.tools import cache_folder, missing, need

RELEASES = ("7e022b7", "9416dda")
LATEST_RELEASE = RELEASES[-1]
_ROOT = Path(__file__).parents[2]


@cache
def release_env(commit):
    """With these variables, a new Python process imports the release in place of the checkout."""
    folder = cache_folder("pinned-releases")
    with (folder / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / commit).exists():
            _install(folder / commit)
    env = {"PYTHONPATH": str(folder / commit)}
    asking = [sys.executable, "-P", "-c", "import traforetto.worker.service as one; print(one.__file__)"]
    assert subprocess.check_output(asking, env=env, text=True).startswith(env["PYTHONPATH"])
    return env


def on_release(service, commit):
    """Makes a service's next start that of this release, or with None that of the checkout."""
    service.env = {name: value for name, value in service.env.items() if name != "PYTHONPATH"}
    service.env |= release_env(commit) if commit else {}


def upgrade(cluster):
    """Takes the controller and the workers from a release to the checkout, together."""
    services = [cluster.controller, *cluster.workers]
    for service in services:
        service.stop()
        on_release(service, None)
    for service in services:
        service.launch()
    cluster.controller.wait_until_serving()
    for worker in cluster.workers:
        cluster.wait_until_registered(worker.wait_until_serving())


def file_at(commit, path):
    return subprocess.check_output(["git", "-C", _ROOT, "show", f"{commit}:{path}"], text=True)


def _install(target):
    packed = subprocess.run([need("git", "git"), "-C", _ROOT, "archive", target.name], capture_output=True)
    if packed.returncode != 0:
        missing(f"needs the commit {target.name}: run git fetch --unshallow")
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        subprocess.run(["tar", "-xC", scratch], input=packed.stdout, check=True)
        pip = [sys.executable, "-m", "pip", "install", "-qq", "--disable-pip-version-check", "--no-deps"]
        # A release uses private parts of asyncssh, and so needs the version that it pinned.
        wanted = ["-c", f"{scratch}/constraints.txt", scratch, "asyncssh"]
        subprocess.run([*pip, "--target", f"{scratch}/installed", *wanted], check=True)
        Path(scratch, "installed").rename(target)
