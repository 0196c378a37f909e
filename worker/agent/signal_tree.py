"""The scripts that mark a command's processes and signal them. The worker runs them, and so do guests at a timeout.

A daemon leaves its command's session and parent, and may clear its environment, but it keeps its resource limits.
So the mark is a value of RLIMIT_LOCKS, which Linux does not enforce and shows to everybody in /proc/PID/limits.
"""

import hashlib
from pathlib import Path

FIND_MARKED = Path(__file__).with_name("find_marked.sh").read_text()
_SCRIPT = FIND_MARKED + Path(__file__).with_suffix(".sh").read_text()
# With a hard limit, PAM cannot set the mark back to "unlimited" in a container's sudo or su.
_HARD_LIMIT = 2**62


def mark_of(name: str) -> int:
    """The mark of the command with this unique name. It has 18 digits, so no real limit is mistaken for it."""
    return 10**17 + int.from_bytes(hashlib.blake2b(name.encode(), digest_size=7).digest())


def marking_script(mark: int | str) -> str:
    """One line that marks its shell and all that it starts from then on. It starts no process, and never fails."""
    hard = f"ulimit -x {_HARD_LIMIT} || ulimit -w {_HARD_LIMIT} || :"  # dash has -w for bash's -x
    return f"{{ {hard}; ulimit -Sx {mark} || ulimit -Sw {mark} || :; }} 2>/dev/null"


def signal_script(leader: int | str | None, name: str, mark: int | str | None = None) -> str:
    """Send the signal `name` to a session and to the processes with `mark`. Each is a number or a shell word."""
    return f"leader={leader or ''} mark={mark or ''} signal={name}\n{_SCRIPT}"
