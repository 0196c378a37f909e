"""Gives a worker that is not root access to all of its guests' files, whichever of its subordinate ids owns them.

It does so by becoming root in a new user namespace. As a program, it runs its arguments in that namespace.
"""

import os
import pwd
import shutil
import sys
from contextlib import suppress
from functools import cache

from traforetto.worker.host import syscalls as linux

GUEST_IDS = 65536
FIRST_SUBORDINATE = 1  # in that namespace, where 0 is the user
AS_OWNER = (sys.executable, "-P", "-m", "traforetto.worker.host.as_owner")
_TOOLS = ("newuidmap", "newgidmap")
_PATH = "/usr/bin:/bin:/usr/local/bin"


@cache
def subordinate_ids() -> tuple[int, int] | None:
    """The first of this user's subordinate user ids and group ids, or None if it has too few or no `newuidmap`."""
    if os.geteuid() == 0 or not all(shutil.which(tool, path=_PATH) for tool in _TOOLS):
        return None
    names = [str(os.geteuid())]
    with suppress(KeyError):
        names.append(pwd.getpwuid(os.geteuid()).pw_name)
    uid, gid = (_first_in(f"/etc/{table}", names) for table in ("subuid", "subgid"))
    return None if uid is None or gid is None else (uid, gid)


def become_owner(kinds: int = 0) -> None:
    """Become root in a user namespace that maps this user and any subordinate ids. `kinds` adds other namespaces."""
    own, process = (os.geteuid(), os.getegid()), os.getpid()
    if (firsts := subordinate_ids()) is None:
        return linux.unshare_as(0, 0, kinds)
    # The tools have to run outside the namespace, once it is there.
    waiting, made = os.pipe()
    helpers = []
    for tool, own_id, first in zip(_TOOLS, own, firsts, strict=True):
        words = map(str, (process, 0, own_id, 1, FIRST_SUBORDINATE, first, GUEST_IDS))
        argv = ["sh", "-c", 'read -r _; exec "$@" 2>/dev/null', "sh", tool, *words]
        helpers.append(
            os.posix_spawn("/bin/sh", argv, {"PATH": _PATH}, file_actions=[(os.POSIX_SPAWN_DUP2, waiting, 0)])
        )
    os.close(waiting)
    try:
        linux.unshare(linux.CLONE_NEWUSER | kinds)
    finally:
        os.close(made)
    for helper, table, own_id in zip(helpers, ("uid_map", "gid_map"), own, strict=True):
        if os.waitpid(helper, 0)[1] != 0:  # as under NoNewPrivileges
            linux.map_own_id(table, 0, own_id)
    return None


def _first_in(table: str, names: list[str]) -> int | None:
    with suppress(OSError), open(table, errors="replace") as lines:
        for line in lines:
            with suppress(ValueError):
                name, first, count = line.strip().split(":")
                if name in names and int(count) >= GUEST_IDS:
                    return int(first)
    return None


if __name__ == "__main__":
    become_owner()
    os.execvp(sys.argv[1], sys.argv[1:])
