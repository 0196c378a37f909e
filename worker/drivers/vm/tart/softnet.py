"""Softnet, the packet filter that tart puts between a guest and the host."""

import os
import stat
from collections.abc import Sequence
from ipaddress import IPv4Network
from pathlib import Path
from shlex import quote

from traforetto.worker.drivers.base import Probe
from traforetto.worker.drivers.vm.cli.tool import Tool, ToolError

NAME = "softnet"
_INSTALL = "brew install openai/tools/softnet, or upgrade it"
# Softnet leaves the host open, unless it is told. `out` spares the connections that the worker makes.
_HOST = "out @host"
_HOST_DNS = ("out proto udp @host port 53", "out proto tcp @host port 53")
_ALLOW, _BLOCK = "--net-softnet-allow", "--net-softnet-block"


def softnet_flags(
    closed: Sequence[IPv4Network], allowed: Sequence[IPv4Network], run_flags: Sequence[str]
) -> list[str]:
    """Flags for `tart run`. It heeds only the last of each, so the rules in the operator's `run_flags` join ours."""
    rules = {
        _ALLOW: [*_HOST_DNS, *(f"out {network}" for network in allowed)],
        _BLOCK: [_HOST, *(f"out {network}" for network in closed)],
    }
    others, words = [], iter(run_flags)
    for word in words:
        flag, equals, value = word.partition("=")
        if flag in rules:
            rules[flag].append(value if equals else next(words, ""))
        elif flag != "--net-softnet":
            others.append(word)
    return [*others, "--net-softnet", *(f"{flag}={','.join(each)}" for flag, each in rules.items())]


async def softnet_obstacle(tart: Tool) -> Probe | None:
    if (program := tart.find_helper(NAME)) is None:
        return Probe(False, "softnet is not on PATH", _INSTALL)
    softnet = Tool(NAME, Path(program), tart.command_seconds)
    # With the last flag it only checks its arguments. That is how it asks sudo about itself.
    trial = (
        *("--vm-fd=0", "--vm-mac-address=02:00:00:00:00:01"),
        *(f"--allow={','.join(_HOST_DNS)}", f"--block={_HOST}", "--sudo-escalation-probing"),
    )
    try:
        await softnet.run(*trial)
    except ToolError as error:
        return Probe(False, f"this softnet is too old to close the host's ports: {error}", _INSTALL)
    if os.geteuid() == 0 or _is_setuid_root(program):
        return None
    try:
        await softnet.run(*trial, prefix=[tart.find_helper("sudo") or "sudo", "-n"])
    except (ToolError, FileNotFoundError):
        real = quote(os.path.realpath(program))
        return Probe(False, "softnet cannot become root", f"sudo chown root {real} && sudo chmod u+s {real}")
    return None


def _is_setuid_root(program: str) -> bool:
    status = os.stat(program)
    return status.st_uid == 0 and bool(status.st_mode & stat.S_ISUID)
