"""`traforetto forward`."""

import re
from collections.abc import Sequence

import click

from traforetto.cli.remote import find_sandbox, sandbox_argument


def _pairs(context: click.Context, parameter: click.Parameter, typed: Sequence[str]) -> list[tuple[int, int]]:
    pairs = []
    for text in typed:
        found = re.fullmatch(r"(?:([0-9]{1,5}):)?([0-9]{1,5})", text.strip())
        local, remote = (int(found[1] or found[2]), int(found[2])) if found else (0, 0)
        if local > 65535 or not 0 < remote <= 65535:
            raise click.BadParameter(f"{text!r} is not a port such as 5432, or a pair such as 15432:5432")
        pairs.append((local, remote))
    return pairs


@click.command()
@sandbox_argument()
@click.argument("ports", nargs=-1, required=True, callback=_pairs, metavar="[LOCAL:]REMOTE...")
def forward(sandbox: str, ports: list[tuple[int, int]]) -> None:
    """Make a sandbox's TCP ports reachable on 127.0.0.1, until Ctrl-C. A LOCAL of 0 picks a free port."""
    from traforetto.cli.running import run_until_signalled
    from traforetto.cli.tunnels import forward_ports

    run_until_signalled(forward_ports(find_sandbox(sandbox), ports))
