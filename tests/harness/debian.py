"""A Debian image, and a mirror of packages that it lacks. Built once, and kept outside the checkout."""

import fcntl
import hashlib
import json
import shutil
import subprocess
from pathlib import Path

from tests.harness.tools import cache_folder, need, need_root
from tests.worker.drivers.container.image_building import digest
from traforetto.worker.drivers.container.images.skopeo import architecture

INSTALLED = (
    "acl ca-certificates chromium curl gcc git libc6-dev libcap2-bin make netbase procps python3 python3-aiohttp "
    "python3-urllib3 python3-venv sqlite3"
)
ON_THE_MIRROR = "cron nginx-light openssh-server postgresql redis-server sudo"
MIRROR_HOST = "mirror.example"
IMAGE = "archive:debian.tar"


def mirroring(packages, source):
    """A `finish` that downloads these, and points apt at `source`."""
    return f"""set -e
APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get install -qy --download-only -o APT::Sandbox::User=root {packages}
cd "$1"
for file in var/cache/apt/archives/*.deb; do
    package=$(dpkg-deb -f "$file" Package)
    chroot . dpkg -s "$package" 2>/dev/null | grep -q 'ok installed' || mv "$file" "$MIRROR/$package.deb"
done
rm -f etc/apt/sources.list.d/* etc/apt/apt.conf.d/99mmdebstrap etc/resolv.conf
echo 'deb [trusted=yes] {source} ./' > etc/apt/sources.list
echo force-unsafe-io > etc/dpkg/dpkg.cfg.d/speed
"""


_FINISH = mirroring(ON_THE_MIRROR, f"http://{MIRROR_HOST}/")


def debian_folder():
    """It holds debian.tar, its one layer as root.tar, and mirror/. The first call takes minutes."""

    def make(folder):
        bootstrap(folder, INSTALLED, _FINISH)
        _pack(folder)

    return built_once("test-debian", INSTALLED + _FINISH, make)


def built_once(name, recipe, make):
    need_root("to build a Debian image")
    cache = cache_folder(name)
    folder = cache / hashlib.sha256(recipe.encode()).hexdigest()[:16]
    with (cache / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            shutil.rmtree(draft := cache / "draft", ignore_errors=True)
            (draft / "mirror").mkdir(parents=True)
            make(draft)
            draft.rename(folder)
    return folder


def bootstrap(folder, installed, finish):
    """Makes root.tar. The script `finish` gets the tree, and may put packages in $MIRROR."""
    asked = ["Acquire::http::Proxy", "Acquire::Check-Date", "Acquire::Check-Valid-Until"]
    (folder / "apt.conf").write_bytes(subprocess.check_output(["apt-config", "dump", "--no-empty", *asked]))
    (folder / "finish.sh").write_text(finish)
    options = [
        *("--variant=minbase", "--aptopt=apt.conf", f"--include={installed}", "--dpkgopt=force-unsafe-io"),
        *(f"--dpkgopt=path-exclude=/usr/share/{name}/*" for name in ("doc", "locale", "info")),
        f'--customize-hook=MIRROR={folder}/mirror sh {folder}/finish.sh "$1"',
    ]
    command = [need("mmdebstrap", "mmdebstrap"), *options, "bookworm", "root.tar"]
    built = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr[-3000:]
    _index(folder / "mirror")


def _index(mirror):
    with (mirror / "Packages").open("w") as index:
        for path in sorted(mirror.glob("*.deb")):
            control = subprocess.check_output(["dpkg-deb", "-f", path], text=True)
            sha256 = digest(path.read_bytes()).removeprefix("sha256:")
            index.write(
                f"{control}Filename: ./{path.name}\nSize: {path.stat().st_size}\nSHA256: {sha256}\n\n"
            )


def _pack(folder):
    """As `docker save` does."""
    with Path(folder, "root.tar").open("rb") as layer:
        layer_id = f"sha256:{hashlib.file_digest(layer, 'sha256').hexdigest()}"
    config = {
        "os": "linux",
        "architecture": architecture(),
        "rootfs": {"type": "layers", "diff_ids": [layer_id]},
    }
    (folder / "config.json").write_text(json.dumps(config))
    manifest = [{"Config": "config.json", "RepoTags": ["localhost/debian:1"], "Layers": ["root.tar"]}]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    subprocess.run(
        ["tar", "-cf", "debian.tar", "manifest.json", "config.json", "root.tar"], cwd=folder, check=True
    )
