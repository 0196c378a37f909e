"""`traforetto cleanup`."""

import sys

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json, print_table
from traforetto.cli.remote import ask_as_operator


@click.command()
@json_option
def cleanup(as_json: bool) -> None:
    """Remove expired sandboxes and stray guests now, and list them. For operators."""
    from traforetto.common.api.models import Cleanup

    swept = ask_as_operator(Cleanup, "POST", "/cleanup")
    rows = [("removed sandbox", name) for name in swept.sandboxes]
    rows += [("removed guest", name) for name in swept.guests]
    rows += [("could not reach", name) for name in swept.unreachable_workers]
    if as_json:
        print_json(swept)
    else:
        print_table(rows or [("nothing to remove",)])
    sys.exit(1 if swept.unreachable_workers else 0)
