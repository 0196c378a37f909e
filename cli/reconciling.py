"""The output and the flag that `reconcile` and `repos` share."""

import os
import sys
from typing import Any

import click

from traforetto.cli.printing import print_error, print_table


def print_status(status: dict[str, Any]) -> None:
    """Print a reconciler's status, given in its JSON form."""
    commit, head = status["commit"], status["head"]
    at = f" at commit {commit[:12]}" if commit else ""
    tip = f"; the branch is at {head[:12]}" if head and head != commit else ""
    click.echo(f"{status['state']}{at}{tip}")
    columns = ("name", "wanted", "ready", "starting", "failed", "outdated")
    rows = [
        [*(table[column] for column in columns), ",".join(made_at[:12] for made_at in table["commits"])]
        for table in status["sandboxes"]
    ]
    print_table([[*map(str.upper, columns), "MADE AT"], *rows])


def exit_with_problems(status: dict[str, Any]) -> None:
    problems = [part["error"] for part in (status, *status["sandboxes"]) if part["error"]]
    for problem in problems:
        print_error(problem)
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
