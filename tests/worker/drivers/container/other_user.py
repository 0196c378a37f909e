"""Lets a test that is root start a worker as an ordinary user, who owns the interpreter."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

UID = 54321
FIRST_SUBORDINATE = 1_800_000_000
_REPOSITORY = Path(__file__).parents[4]
# Root's Python may lie where no one else can walk, so it is lent by mounts that only the worker sees.
_SCRIPT = f"""
mount --bind "$2" "$1/prefix" && mount --bind "$3" "$1/packages" || exit
for table in passwd subuid subgid; do mount --bind "$1/$table" /etc/$table || exit; done
home=$1 groups=$4; shift 5
exec setpriv --reuid={UID} --regid={UID} "$groups" "$home/python" "$@"
"""


def worker_options(home, subordinate_ids=False, groups=()):
    """For `Cluster.add_worker`. `home` is an empty folder that anyone can walk to."""
    for name in ("prefix", "packages"):
        (home / name).mkdir()
    shutil.copy(os.path.realpath(sys.executable), home / "python")
    shutil.copytree(_REPOSITORY / "src", home / "source")
    for path in (home, *home.rglob("*")):
        os.chown(path, UID, UID)
    (home / "passwd").write_text(f"root:x:0:0::/root:/bin/sh\nother:x:{UID}:{UID}::{home}:/bin/sh\n")
    for table in ("subuid", "subgid"):
        (home / table).write_text(f"other:{FIRST_SUBORDINATE}:65536\n" * subordinate_ids)
    lent = (sys.base_prefix, sysconfig.get_path("purelib"))
    in_groups = f"--groups={','.join(map(str, groups))}" if groups else "--clear-groups"
    return {
        "prefix": ("unshare", "--mount", "sh", "-c", _SCRIPT, "sh", home, *lent, in_groups),
        "state_dir": home / "state",
        "env": {
            "HOME": str(home),
            "PYTHONHOME": f"{home}/prefix",
            "PYTHONPATH": f"{home}/source:{home}/packages",
            "LD_LIBRARY_PATH": f"{home}/prefix/lib",
        },
    }
