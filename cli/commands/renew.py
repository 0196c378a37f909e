"""`traforetto renew`."""

import click

from traforetto.cli.options import Duration, json_option
from traforetto.cli.printing import print_json, time_until
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@click.option("--ttl", type=Duration(whole=True), default="4h", show_default=True, help="Counted from now.")
@json_option
def renew(sandbox: str, ttl: int, as_json: bool) -> None:
    """Set when a sandbox's lease ends."""
    info = find_sandbox(sandbox).renew(ttl)
    if as_json:
        print_json(info)
    else:
        click.echo(f"expires in {time_until(info.expires_at)}, at {info.expires_at:%Y-%m-%dT%H:%M:%SZ}")
