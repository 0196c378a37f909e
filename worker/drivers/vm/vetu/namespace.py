"""A network namespace for each vetu guest, whose routing rules refuse the closed networks.

vetu makes its guest's connections itself, as any program does, and has no filter. So `vetu run` is put where
only the open addresses have a route. The guest's own address then exists only in that namespace.
"""

import json
import os
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import IPv4Network
from pathlib import Path

from traforetto.worker.drivers.vm.cli.machine import CliMachine
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError
from traforetto.worker.errors import DriverError

INSTALL = "sudo apt-get install slirp4netns iproute2 util-linux"
_PROGRAMS = ("slirp4netns", "ip", "unshare", "nsenter")
_SCRIPT = str(Path(__file__).with_name("in_namespace.py"))
_UPLINK = "192.0.2.0/24"  # set aside for examples, so it hides no real network and vetu never picks it
_SEND_A_SOCKET = """import socket, sys
with socket.socket(socket.AF_UNIX, fileno=0) as worker, socket.socket(int(sys.argv[1])) as new:
    socket.send_fds(worker, [b"."], [new.fileno()])"""


def routing_rules(closed: Sequence[IPv4Network]) -> str:
    """The rules for `ip -batch`. The second keeps the link between vetu and its guest, which is a private range."""
    rules = [
        f"rule add priority 1 to {_UPLINK} prohibit",
        "rule add priority 2 lookup main suppress_prefixlength 0",
        *(f"rule add priority 3 to {network} prohibit" for network in closed),
    ]
    return "".join(f"{rule}\n" for rule in rules)


class Namespaces:
    def __init__(self, tool: Tool) -> None:
        self._tool = tool
        self._with_user_namespace = os.geteuid() != 0  # which gives vetu its capabilities there, too

    def missing_program(self) -> str | None:
        return next((name for name in _PROGRAMS if self._tool.find_helper(name) is None), None)

    def create_prefix(self, closed: Sequence[IPv4Network], pid_file: Path) -> list[str]:
        """The prefix that runs a command in a new namespace."""
        as_root = ["--user", "--map-root-user"] if self._with_user_namespace else []
        plan = {
            "unshare": [self._program("unshare"), *as_root, "--net", "--"],
            "slirp4netns": self._program("slirp4netns"),
            "ip": self._program("ip"),
            "subnet": _UPLINK,
            "rules": routing_rules(closed),
            "pid_file": str(pid_file),
        }
        return [sys.executable, "-I", "-S", _SCRIPT, json.dumps(plan)]

    def enter_prefix(self, machine: CliMachine) -> list[str]:
        """The prefix that runs a command in a guest's namespace. It is empty if the guest has none."""
        if not machine.namespace_pid.exists():
            return []
        with suppress(ValueError, ProcessLookupError):
            pid = int(machine.namespace_pid.read_text())
            if os.getsid(pid) == machine.run.live_pid():
                as_root = ["--user", "--preserve-credentials"] if self._with_user_namespace else []
                return [self._program("nsenter"), f"--target={pid}", *as_root, "--net", "--"]
        raise ToolError("the guest's network is not up")

    async def new_socket(self, machine: CliMachine, family: int) -> socket.socket:
        """A TCP socket that can reach the guest. A socket stays in the namespace where it was made."""
        if not (prefix := self.enter_prefix(machine)):
            return socket.socket(family)
        nsenter = Tool("nsenter", Path(prefix[0]), self._tool.command_seconds)
        ours, theirs = socket.socketpair()
        with ours, theirs:
            helper = (sys.executable, "-I", "-S", "-c", _SEND_A_SOCKET, str(int(family)))
            await nsenter.run(*prefix[1:], *helper, stdin=theirs.fileno())
            ours.setblocking(False)
            _, (descriptor,), _, _ = socket.recv_fds(ours, 1, 1)
        os.set_inheritable(descriptor, False)
        return socket.socket(fileno=descriptor)

    def _program(self, name: str) -> str:
        if (program := self._tool.find_helper(name)) is None:
            raise DriverError(f"{name} is not installed; {INSTALL}")
        return program
