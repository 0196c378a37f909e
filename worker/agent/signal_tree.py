"""Builds the scripts that mark a command's processes and signal them all. The worker and the built-in server run them.

A daemon leaves its command's session and parent, and may clear its environment, but it keeps its resource limits.
So the mark is a value of RLIMIT_LOCKS, which Linux does not enforce and shows to everybody in /proc/PID/limits.
That needs no cgroup and no extra process, so it works in VMs and pods too.
"""

import hashlib
from pathlib import Path

FIND_MARKED = Path(__file__).with_name("find_marked.sh").read_text()
_SCRIPT = FIND_MARKED + Path(__file__).with_suffix(".sh").read_text()
# With a hard limit, PAM cannot set the mark back to "unlimited" in a container's sudo or su.
_HARD_LIMIT = 2**62


def mark_of(name: str) -> int:
    """Derive a command's mark from its unique name. It has 18 digits, so no real limit is mistaken for it."""
    return 10**17 + int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())


def marking_script(mark: int | str) -> str:
    """Build a line that marks its shell and all that it starts later. It starts no process, and never fails."""
    hard = f"ulimit -x {_HARD_LIMIT} || ulimit -w {_HARD_LIMIT} || :"  # dash has -w for bash's -x
    return f"{{ {hard}; ulimit -Sx {mark} || ulimit -Sw {mark} || :; }} 2>/dev/null"


def signal_script(leader: int | str | None, name: str, mark: int | str | None = None) -> str:
    """Build a script that signals a session and the processes with `mark`. Each is a number or a shell word."""
    return f"leader={leader or ''} mark={mark or ''} signal={name}\n{_SCRIPT}"
