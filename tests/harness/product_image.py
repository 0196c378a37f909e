"""Builds the Dockerfile with no network: on a base made here, from packages that were fetched before."""

import re
import subprocess
import sys
from pathlib import Path

from tests.harness.debian import bootstrap, built_once, mirroring
from tests.machine.podman import buildah

ROOT = Path(__file__).parents[2]
_DOCKERFILE = (ROOT / "Dockerfile").read_text()
BASE = "docker.io/library/" + re.search(r"FROM (\S+)", _DOCKERFILE)[1]
_EXTRAS = re.search(r"/source(\[.*\])", _DOCKERFILE)[1]
_FINISH = mirroring(re.search(r"apt-get install --yes (.*) \\", _DOCKERFILE)[1], "file:/offline/mirror") + (
    "ln -s /usr/bin/python3 usr/local/bin/python\n"
    "printf '[global]\\nno-index = true\\nfind-links = /offline/wheels\\n' >etc/pip.conf\n"
)
STORE = "BUILDAH_ISOLATION=chroot", "STORAGE_DRIVER=overlay"


def offline_folder():
    """It holds the base as root.tar, mirror/ and wheels/."""

    def make(folder):
        bootstrap(folder, "python3 python3-venv", _FINISH)
        download(folder / "wheels", f"{ROOT}{_EXTRAS}", "setuptools")

    pinned = "".join((ROOT / name).read_text() for name in ("constraints.txt", "pyproject.toml"))
    return built_once("test-base", _FINISH + _EXTRAS + pinned, make)


def download(folder, *wanted):
    """For Debian 12's Python."""
    options = [
        "--quiet",
        "--python-version=3.11",
        "--only-binary=:all:",
        f"--constraint={ROOT}/constraints.txt",
    ]
    subprocess.run(
        [sys.executable, "-m", "pip", "download", *options, f"--dest={folder}", *wanted], check=True
    )


def run_buildah(enclosure, *words):
    return enclosure.run("env", *STORE, buildah(), *words, timeout=900).strip()


def build_image(enclosure, name, context=ROOT, offline=None):
    limits = ("--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024")
    options = (
        "--pull-never",
        "--network=host",
        f"--volume={offline or offline_folder()}:/offline:ro",
        *limits,
    )
    run_buildah(enclosure, "build", "--quiet", *options, f"--tag={name}", context)


def import_base(enclosure, name=BASE, folder=None):
    draft = run_buildah(enclosure, "from", "scratch")
    run_buildah(enclosure, "add", "--quiet", draft, (folder or offline_folder()) / "root.tar", "/")
    run_buildah(enclosure, "config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", draft)
    run_buildah(enclosure, "commit", "--quiet", "--rm", draft, name)
