"""`traforetto logs`."""

import click

from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@click.option("-f", "--follow", is_flag=True, help="Go on until the main process ends.")
@click.option("-n", "--tail", type=int, metavar="LINES", help="Start this many lines from the end.")
@click.option("-t", "--timestamps", is_flag=True, help="Lead each line with its time.")
def logs(sandbox: str, follow: bool, tail: int | None, timestamps: bool) -> None:
    """Print the output of a sandbox's main process."""
    for line in find_sandbox(sandbox).logs(tail=tail, timestamps=timestamps, follow=follow):
        click.echo(line.encode())
