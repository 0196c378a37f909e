"""`traforetto stats`."""

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import duration, print_json, print_table
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@json_option
def stats(sandbox: str, as_json: bool) -> None:
    """Show a sandbox's CPU time, memory, disk and uptime."""
    used = find_sandbox(sandbox).stats()
    if as_json:
        return print_json(used)
    return print_table(
        [
            ("cpu", "unknown" if used.cpu_seconds is None else f"{used.cpu_seconds:.2f} s"),
            ("memory", f"{_mib(used.memory_used_bytes)} of {_mib(used.memory_limit_bytes)}"),
            ("disk", _mib(used.disk_used_bytes)),
            ("uptime", duration(used.uptime_seconds)),
        ]
    )


def _mib(size: int | None) -> str:
    return "unknown" if size is None else f"{size / 2**20:,.1f} MiB"
