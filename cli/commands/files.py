"""`traforetto files`."""

from contextlib import suppress

import click

from traforetto.cli.options import Duration, json_option, user_option
from traforetto.cli.printing import one_line, print_json, print_table, size, time_since
from traforetto.cli.remote import each_of, find_sandbox, sandbox_argument


@click.group()
def files() -> None:
    """List, show, make, move, remove and watch a sandbox's files. `cp` copies them."""


@files.command()
@click.option("--depth", type=int, metavar="LEVELS", help="[default: 1]")
@user_option
@json_option
@sandbox_argument()
@click.argument("path", default=".")
def ls(sandbox: str, path: str, depth: int | None, user: str | None, as_json: bool) -> None:
    """List a folder."""
    found = find_sandbox(sandbox).files.list(path, depth=depth, user=user)
    rows = [
        (one.type, one.mode, one.owner, size(one.size), time_since(one.modified_at), one.name)
        for one in found
    ]
    print_json(found) if as_json else print_table(
        [("TYPE", "MODE", "OWNER", "SIZE", "CHANGED", "NAME"), *rows]
    )


@files.command()
@user_option
@json_option
@sandbox_argument()
@click.argument("path")
def stat(sandbox: str, path: str, user: str | None, as_json: bool) -> None:
    """Show one file, folder or link."""
    found = find_sandbox(sandbox).files.stat(path, user=user)
    print_json(found) if as_json else print_table(
        list(found.model_dump(mode="json", exclude_none=True).items())
    )


@files.command()
@user_option
@sandbox_argument()
@click.argument("path")
def mkdir(sandbox: str, path: str, user: str | None) -> None:
    """Make a folder and its parents, unless it is there."""
    find_sandbox(sandbox).files.mkdir(path, exist_ok=True, user=user)


@files.command()
@user_option
@sandbox_argument()
@click.argument("path")
@click.argument("new_path")
def mv(sandbox: str, path: str, new_path: str, user: str | None) -> None:
    """Give a file or a folder a new path."""
    find_sandbox(sandbox).files.move(path, new_path, user=user)


@files.command()
@click.option("-r", "--recursive", is_flag=True, help="Also folders that have entries.")
@user_option
@sandbox_argument()
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
def rm(sandbox: str, paths: tuple[str, ...], recursive: bool, user: str | None) -> None:
    """Remove files or folders."""
    box = find_sandbox(sandbox)
    each_of(paths, lambda path: box.files.remove(path, recursive=recursive, user=user))


@files.command()
@click.option("-r", "--recursive", is_flag=True, help="Also the folders in it.")
@click.option("--timeout", "timeout_seconds", type=Duration(), help="Stop then.")
@user_option
@sandbox_argument()
@click.argument("path", default=".")
def watch(sandbox: str, path: str, recursive: bool, timeout_seconds: float | None, user: str | None) -> None:
    """Print each change in a folder, until Ctrl-C."""
    box = find_sandbox(sandbox)
    with (
        suppress(KeyboardInterrupt),
        box.files.watch(path, recursive=recursive, timeout_seconds=timeout_seconds, user=user) as changes,
    ):
        for event in changes.events():
            click.echo(one_line(f"{event.type} {event.name}"))
