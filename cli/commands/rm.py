"""`traforetto rm`."""

import click

from traforetto.cli.remote import each_of, find_sandbox, sandbox_argument


@click.command()
@sandbox_argument("sandboxes", nargs=-1, required=True, metavar="SANDBOX...")
def rm(sandboxes: tuple[str, ...]) -> None:
    """Delete sandboxes. One that fails does not stop the rest."""
    each_of(sandboxes, lambda reference: find_sandbox(reference).delete())
