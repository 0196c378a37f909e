"""How the worker asks the built-in server to keep a command. Guests outlive upgrades, so only add to this.

An order is the first line of an exec request, or the name in a signal request on a command's channel.

| Order | As | Does |
|---|---|---|
| `keep NAME SCRIPT_BYTES TIMEOUT [DONE...]` | exec | Keeps the command, and releases those that are done |
| `stored STDOUT STDERR` | signal | Frees its output up to these offsets |
| `attach NAME STDOUT STDERR` | exec | Says `ok` and the input taken, and goes on from these offsets |
| `release [DONE...]` | exec | Releases these, and says `ok` and the names of all others |
| `as USER` | exec, also after `keep` | Runs the rest as that account, with `SWITCHED` as its `$0` |

To a server that cannot change users, the last is a comment.
"""

SERVER_VERSION = "Traforetto_3"
PREFIX = "#traforetto "
AS_USER = f"{PREFIX}as "
SWITCHED = "switched"
MAX_HELD_BYTES = 1024 * 1024


def encode_status(*words: str) -> bytes:
    """As a script would say them."""
    return f"\0traforetto {' '.join(words)}\0".encode()
