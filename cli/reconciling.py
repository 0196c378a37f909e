"""What the commands for a reconciler share, whether it runs here or in the hub."""

import os
import sys

import click

from traforetto.cli.printing import one_line, print_table
from traforetto.reconciler.status import Status


def print_status(status: Status) -> None:
    at = f" at commit {status.commit[:12]}" if status.commit else ""
    tip = (
        f"; the branch is at {status.head[:12]}"
        if status.head not in (None, status.commit) and status.head
        else ""
    )
    click.echo(f"{status.state}{at}{tip}")
    rows = [
        (
            one.name,
            one.wanted,
            one.ready,
            one.starting,
            one.failed,
            one.outdated,
            ",".join(c[:12] for c in one.commits),
        )
        for one in status.sandboxes
    ]
    print_table([("NAME", "WANTED", "READY", "STARTING", "FAILED", "OUTDATED", "MADE AT"), *rows])


def exit_with_problems(status: Status) -> None:
    problems = [error for error in (status.error, *(one.error for one in status.sandboxes)) if error]
    for problem in problems:
        click.echo(f"traforetto: {one_line(problem)}", err=True)
    sys.exit(int(bool(problems)))


def _secrets(context: click.Context, parameter: click.Parameter, names: tuple[str, ...]) -> dict[str, str]:
    for name in names:
        if "=" in name:
            raise click.BadParameter("give only the name, and the value as a variable")
        if name not in os.environ:
            raise click.BadParameter(f"{name!r} is not set here")
    return {name: os.environ[name] for name in names}


secret_option = click.option(
    "--secret",
    "secrets",
    multiple=True,
    callback=_secrets,
    metavar="NAME",
    help="A variable of this environment that tables may use. Repeatable.",
)
