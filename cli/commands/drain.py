"""`traforetto drain`."""

from urllib.parse import quote

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json
from traforetto.cli.remote import ask_as_operator


@click.command()
@click.argument("worker")
@click.option("--undo", is_flag=True, help="Let it take new sandboxes again.")
@json_option
def drain(worker: str, undo: bool, as_json: bool) -> None:
    """Stop placing sandboxes on a worker, given by hostname or id. For operators."""
    from traforetto.common.models import Worker

    if not worker.strip(".") or "/" in worker:
        raise click.BadParameter("give a hostname or an id from `traforetto workers`", param_hint="WORKER")
    drained = ask_as_operator(Worker, "DELETE" if undo else "POST", f"/workers/{quote(worker)}/drain")
    if as_json:
        print_json(drained)
    else:
        click.echo(f"{drained.hostname} is {drained.state}; sandboxes on it: {drained.sandboxes}")
