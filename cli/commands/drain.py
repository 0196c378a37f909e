"""`traforetto drain`."""

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json
from traforetto.cli.remote import ask_as_operator, worker_path


@click.command()
@click.argument("worker")
@click.option("--undo", is_flag=True, help="Let it take new sandboxes again.")
@json_option
def drain(worker: str, undo: bool, as_json: bool) -> None:
    """Stop placing sandboxes on a worker, given by hostname or id. For operators."""
    from traforetto.common.api.models import Worker

    drained = ask_as_operator(Worker, "DELETE" if undo else "POST", f"{worker_path(worker)}/drain")
    if as_json:
        print_json(drained)
    else:
        click.echo(f"{drained.hostname} is {drained.state}; sandboxes on it: {drained.sandboxes}")
