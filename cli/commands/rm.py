"""`traforetto rm`."""

import sys

import click

from traforetto import errors
from traforetto.cli.printing import one_line
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument("sandboxes", nargs=-1, required=True, metavar="SANDBOX...")
def rm(sandboxes: tuple[str, ...]) -> None:
    """Delete sandboxes. One that fails does not stop the rest."""
    failed = False
    for reference in dict.fromkeys(sandboxes):
        try:
            find_sandbox(reference).delete()
        except errors.TraforettoError as error:
            click.echo(one_line(f"traforetto: {reference}: {error}"), err=True)
            failed = True
    sys.exit(int(failed))
