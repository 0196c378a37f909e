"""`traforetto shells`."""

from pathlib import Path

import click

from traforetto.cli.options import env_options, environment, json_option, user_option, workdir_option
from traforetto.cli.printing import print_json, print_table, time_since
from traforetto.cli.remote import each_of, find_sandbox, sandbox_argument


@click.group()
def shells() -> None:
    """Open, list and close shells that keep their state between runs of `exec --shell`."""


@shells.command("open")
@env_options
@workdir_option
@user_option
@sandbox_argument()
def open_one(
    sandbox: str, env: tuple[str, ...], env_file: tuple[Path, ...], workdir: str | None, user: str | None
) -> None:
    """Open one, and print its id."""
    click.echo(find_sandbox(sandbox).open_shell(env=environment(env, env_file), workdir=workdir, user=user))


@shells.command()
@json_option
@sandbox_argument()
def ls(sandbox: str, as_json: bool) -> None:
    """List a sandbox's."""
    found = find_sandbox(sandbox).shells()
    rows = [(one.shell_id, one.user or "", time_since(one.created_at)) for one in found]
    print_json(found) if as_json else print_table([("ID", "USER", "CREATED"), *rows])


@shells.command()
@sandbox_argument()
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
def close(sandbox: str, ids: tuple[str, ...]) -> None:
    """End shells, with their background jobs."""
    each_of(ids, find_sandbox(sandbox).close_shell)
