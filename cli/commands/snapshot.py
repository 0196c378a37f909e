"""`traforetto snapshot`."""

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@click.argument("name")
@json_option
def snapshot(sandbox: str, name: str, as_json: bool) -> None:
    """Save a sandbox's files as the image saved:NAME, and print that. The sandbox runs on."""
    image = find_sandbox(sandbox).snapshot(name)
    print_json(image) if as_json else click.echo(image.image)
