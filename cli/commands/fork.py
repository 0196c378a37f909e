"""`traforetto fork`."""

from typing import Any

import click

from traforetto.cli.options import json_option, lease_options
from traforetto.cli.printing import print_json
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@lease_options
@json_option
def fork(sandbox: str, as_json: bool, **options: Any) -> None:
    """Create a sandbox from another's disk and print its id."""
    child = find_sandbox(sandbox).fork(**options)
    if as_json:
        print_json(child.info)
    else:
        click.echo(child.id)
