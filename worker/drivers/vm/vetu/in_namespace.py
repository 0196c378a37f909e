"""A script that runs vetu in a new network namespace, with slirp4netns as its way out.

Arguments: PLAN COMMAND... The plan is JSON, which `namespace.py` writes. The command starts only once the
namespace has its routing rules. This process stays outside, and lasts as long as the command.
"""

import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

# It reports that the namespace exists, waits for the go-ahead, and reads the rules that follow it.
_INSIDE = 'echo >&0 && read -r _ && "$0" -batch - && exec "$@" </dev/null'
_SLIRP_FLAGS = (
    *("--configure", "--mtu=65520", "--disable-host-loopback", "--disable-dns"),
    *("--enable-sandbox", "--enable-seccomp"),
)


def main(plan_text: str, command: list[str]) -> int:
    plan = json.loads(plan_text)
    ours, theirs = socket.socketpair()
    with theirs:
        inside = subprocess.Popen(
            [*plan["unshare"], "/bin/sh", "-c", _INSIDE, plan["ip"], *command], stdin=theirs.fileno()
        )
    with ours:  # closing it early ends the shell, before the command
        if ours.recv(1):
            _start_slirp(plan["slirp4netns"], plan["subnet"], inside.pid)
            Path(plan["pid_file"]).write_text(f"{inside.pid}\n")
            ours.sendall(f"\n{plan['rules']}".encode())
    return inside.wait()


def _start_slirp(program: str, subnet: str, pid: int) -> None:
    """Start slirp4netns, and wait until the namespace has its interface. It ends when this process does."""
    ready, says_ready = os.pipe()
    lifeline, _held_until_exit = os.pipe()
    flags = [*_SLIRP_FLAGS, f"--cidr={subnet}", f"--ready-fd={says_ready}", f"--exit-fd={lifeline}"]
    slirp = subprocess.Popen(
        [program, *flags, str(pid), "uplink"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        pass_fds=[says_ready, lifeline],
    )
    os.close(says_ready)
    assert slirp.stderr is not None
    if not os.read(ready, 1):
        sys.exit(f"slirp4netns failed: {slirp.stderr.read().decode(errors='replace')}")
    # What it prints from now on would hide the command's last output.
    threading.Thread(target=_discard, args=(os.dup(slirp.stderr.fileno()),), daemon=True).start()


def _discard(descriptor: int) -> None:
    while os.read(descriptor, 4096):
        pass


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
