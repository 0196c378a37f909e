"""The commands that move a sandbox to another state."""

import click

from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json
from traforetto.cli.remote import find_sandbox, sandbox_argument


def move_command(action: str, summary: str) -> click.Command:
    @click.command(action, help=summary)
    @sandbox_argument()
    @json_option
    def move(sandbox: str, as_json: bool) -> None:
        info = getattr(find_sandbox(sandbox), action)()
        if as_json:
            print_json(info)
        else:
            click.echo(info.state + (f"; kept {' and '.join(info.kept)}" if info.kept else ""))

    return move
