"""What a `host` guest reads of the host's files, under each kind of worker.

The machine's own /usr is never written. Each worker has a mount namespace in which a folder of the test's stands in.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.harness.api import error_of
from tests.harness.tools import need, need_root
from tests.worker.drivers.container import other_user

GROUP = 54400  # one that the worker's user is in
# The same root with one more folder of programs, /libx32, which guests get just as they get /usr.
_WITH_LIBX32 = """set -e
cd "$0"; mkdir -p top; mount -t tmpfs -o mode=755 tmpfs top; mount --make-unbindable top
for path in /*; do
    if [ "$path" = /libx32 ]; then :
    elif [ -L "$path" ]; then cp -P "$path" top
    elif [ -d "$path" ]; then mkdir "top$path"; mount --rbind "$path" "top$path"
    fi
done
mkdir top/libx32; mount {} top/libx32; mount --make-private top
cd top; pivot_root . .; umount --lazy .; cd /; exec "$@"
"""
# The worker still has the real programs, through mounts that no overlay shows.
_WITH_ANOTHER_USR = """set -e
for path in /usr/*; do
    [ "$path" = /usr/share ] || [ ! -d "$path" ] || { mkdir -p "$0$path"; mount --rbind "$path" "$0$path"; }
done
mount --rbind "$0/usr" /usr; exec "$@"
"""


@pytest.fixture
def home():
    need_root("to give a worker files of its own to share")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


def put(path, mode, uid=0, gid=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("content")
    os.chown(path, uid, gid)
    path.chmod(mode)


def put_private_files(folder):
    """Gives their names. They are private to root, to the worker's user, to its group, and by their folder."""
    put(folder / "roots", 0o600)
    put(folder / "users", 0o600, other_user.UID)
    put(folder / "groups", 0o640, 0, GROUP)
    put(folder / "closed/inside", 0o644)
    os.chown(folder / "closed", other_user.UID, 0)
    (folder / "closed").chmod(0o700)
    return ["roots", "users", "groups", "closed/inside"]


def readable(box, folder, names, user=None):
    """Those that it can read, also after trying to take them over."""
    script = """cd "$0" && for name; do
        chmod a+rx "${name%/*}" "$name"; chown "$(id -u)" "$name"; ln "$name" "$name.link"; mv "$name" "$name.moved"
        cat "$name" "$name.link" "$name.moved" | grep -q content && echo "$name"
    done 2>/dev/null; true"""
    return box.sh(["sh", "-c", script, folder, *names], user=user).split()


def start_worker(cluster, home, kind, mounting="--bind shared"):
    options = {"container_uid": other_user.UID} if kind == "container_uid" else {}
    if kind in ("subordinate", "single"):
        need("newuidmap", "uidmap")
        (home / "user").mkdir()
        options = other_user.worker_options(home / "user", kind == "subordinate", groups=[GROUP])
    prefix = ("unshare", "--mount", "sh", "-c", _WITH_LIBX32.format(mounting), home)
    return cluster.add_worker(**options | {"prefix": (*prefix, *options.get("prefix", ()))})


def test_its_root_cannot_read_a_private_file_in_usr_share_but_can_install_there(home, make_cluster):
    (home / "usr/bin").mkdir(parents=True)
    busybox = shutil.copy(need("busybox", "busybox-static"), home / "usr/bin")
    for name in {"bash", *subprocess.check_output([busybox, "--list"], text=True).split()} - {"busybox"}:
        (home / "usr/bin" / name).symlink_to("busybox")
    names = put_private_files(home / "usr/share")
    put(home / "usr/share/tool/open", 0o644)
    with make_cluster() as cluster:
        cluster.add_worker(prefix=("unshare", "--mount", "sh", "-c", _WITH_ANOTHER_USR, home))
        with cluster.api.create() as box:
            assert readable(box, "/usr/share", [*names, "tool/open"], "root") == ["tool/open"]
            install = "cd /usr/share; mv tool moved; echo 2 >>moved/open.moved; cat moved/open.moved"
            assert box.sh(["sh", "-c", install], user="root") == "content2"
    assert os.listdir(home / "usr/share/tool") == ["open"]


@pytest.mark.parametrize("kind", ["own", "container_uid", "subordinate"])
def test_it_cannot_read_private_files_that_were_there_appear_later_or_are_closed_later(
    home, make_cluster, kind
):
    shared, root = home / "shared", None if kind == "container_uid" else "root"
    names = put_private_files(shared / "before")
    put(shared / "closing", 0o644, other_user.UID)
    put(shared / "folder/inside", 0o644)
    with make_cluster() as cluster:
        start_worker(cluster, home, kind)
        with cluster.api.create() as box:
            assert box.sh("cat /libx32/closing /libx32/folder/inside") == "content" * 2
            put_private_files(shared / "later")
            put(shared / "later/open", 0o644)
            (shared / "closing").chmod(0o600)
            (shared / "folder").chmod(0o700)
            put(shared / "folder/new", 0o644)
            assert readable(box, "/libx32/before", names, root) == []
            assert readable(box, "/libx32/later", [*names, "open"], root) == ["open"]
            assert readable(box, "/libx32", ["closing", "folder/new"], root) == []


def test_a_guest_that_is_the_workers_own_user_does_not_see_that_users_private_files(home, make_cluster):
    names = put_private_files(home / "shared")
    put(home / "shared/open", 0o644)
    with make_cluster() as cluster:
        start_worker(cluster, home, "single")
        with cluster.api.create() as box:
            assert readable(box, "/libx32", [*names, "open"]) == ["open"]


def test_such_a_guest_does_not_start_where_those_files_cannot_be_hidden(home, make_cluster):
    put(home / "shared/key", 0o600, other_user.UID)
    (home / "shared/inner").mkdir()
    with_a_mount_inside = "--bind shared top/libx32; mount -t tmpfs tmpfs top/libx32/inner; :"
    with make_cluster() as cluster, pytest.raises(RuntimeError, match="/libx32/key is private"):
        start_worker(cluster, home, "single", with_a_mount_inside)


def test_where_the_hosts_files_are_an_overlay_as_in_docker_private_ones_stay_closed(home, make_cluster):
    names = put_private_files(home / "shared")
    put(home / "shared/open", 0o644)
    for name in ("upper", "work"):
        (home / name).mkdir()
    with make_cluster() as cluster:
        overlay = "-t overlay -o lowerdir=shared,upperdir=upper,workdir=work overlay"
        worker = start_worker(cluster, home, "own", overlay)
        seen = Path(f"/proc/{worker.process.pid}/root/libx32")
        with cluster.api.create() as box:
            put_private_files(seen / "later")
            assert readable(box, "/libx32", [*names, "open"], "root") == ["open"]
            assert readable(box, "/libx32/later", names, "root") == []
        seen.chmod(0o700)  # the image's own /libx32 would lend it another mode
        refused = cluster.api("POST", "/sandboxes", json={})
        assert error_of(refused)[1] == "driver_failed"
        assert "/libx32, which is private on this host" in refused.text
