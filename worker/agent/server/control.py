"""The requests by which the worker has the built-in server supervise commands. Guests outlive upgrades: only add to it.

A request is `PREFIX` and a line: the first of an SSH exec request, or the name in a signal request on its channel.

| Request | As | Does |
|---|---|---|
| `keep NAME SCRIPT_BYTES TIMEOUT [DONE...]` | both | Supervises the session's command, and releases the done |
| `stored STDOUT STDERR` | signal | Frees its output up to these offsets |
| `attach NAME STDOUT STDERR` | exec | Prints `ok` and the input taken, and goes on from these offsets |
| `release [DONE...]` | exec | Releases these, and prints `ok` and the names of all others |
| `as USER` | exec, also after `keep` | Runs the rest as that account, with `SWITCHED` as its `$0` |

To a server that cannot change users, the last is a comment.
"""

SERVER_VERSION = "Traforetto_3"
PREFIX = "#traforetto "
AS_USER = f"{PREFIX}as "
SWITCHED = "switched"
MAX_HELD_BYTES = 1024 * 1024


def encode_status(*words: str) -> bytes:
    """Encode a status as a script's `say` would print it."""
    return f"\0traforetto {' '.join(words)}\0".encode()
