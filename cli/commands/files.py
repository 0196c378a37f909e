"""The commands for a sandbox's files: `cp`, and those under `files`."""

import os
import posixpath
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import click

import traforetto
from traforetto import errors
from traforetto.cli.options import Duration, json_option, user_option
from traforetto.cli.printing import one_line, print_result, size, time_since
from traforetto.cli.remote import each_of, find_sandbox, sandbox_argument

_CLEAR_LINE = "\r\x1b[K"
# On Windows, one letter is a drive.
_IN_SANDBOX = re.compile(r"(\w[\w.-]%s):(.*)" % ("+" if os.name == "nt" else "*"), re.DOTALL)


@click.command()
@click.argument("sources", nargs=-1, required=True, type=click.Path(readable=False), metavar="SOURCE...")
@click.argument("target", type=click.Path(readable=False))
@user_option
@click.option("-r", "-R", "--recursive", is_flag=True, hidden=True, expose_value=False)
def cp(sources: tuple[str, ...], target: str, user: str | None) -> None:
    """Copy files or folders to or from a sandbox, whose side is written SANDBOX:PATH.

    A TARGET that is a folder, or ends in a slash, takes the copy inside it. FOLDER/. copies what a folder holds.
    """
    inward = _IN_SANDBOX.fullmatch(target)
    outward = [found for source in sources if (found := _IN_SANDBOX.fullmatch(source))]
    if len(outward) != (0 if inward else len(sources)):
        raise click.UsageError(
            "one side must be SANDBOX:PATH and the other local; write a local a:b as ./a:b"
        )
    if inward:
        box, target = find_sandbox(inward[1]), inward[2] or "."
    inside = target.endswith("/") or (_is_directory(box, target, user) if inward else os.path.isdir(target))
    if len(sources) > 1 and not inside:
        raise click.UsageError(f"{target!r} must be a folder, or end in a slash, to take several sources")
    if inward:
        for source in sources:
            with _progress_bar(source) as progress:
                path = posixpath.join(target, _name_of(source.replace(os.sep, "/"))) if inside else target
                box.files.upload(source, path, user=user, progress=progress)
    for found in outward:
        source = found[2] or "."
        with _progress_bar(source) as progress:
            local = os.path.join(target, _name_of(source)) if inside else target
            find_sandbox(found[1]).files.download(source, local, user=user, progress=progress)


def _name_of(path: str) -> str:
    name = posixpath.basename(path.rstrip("/"))
    return "" if name in (".", "..", "~") else name


def _is_directory(box: "traforetto.Sandbox", path: str, user: str | None) -> bool:
    try:
        box.files.read_bytes(path, user=user, max_bytes=0)
    except (errors.FileError, errors.LimitError) as error:
        return isinstance(error, IsADirectoryError)
    return False


@contextmanager
def _progress_bar(name: str) -> Iterator[Callable[[int, int | None], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    started = time.monotonic()
    drawn = 0.0

    def draw(done: int, total: int | None) -> None:
        nonlocal drawn
        if time.monotonic() - drawn > 0.1 or done == total:
            drawn = time.monotonic()
            bar = f"[{'#' * (20 * min(done, total) // total):20}] " if total else ""
            amount = f"{done / 1e6:.1f}/{f'{total / 1e6:.1f}' if total else '?'} MB"
            speed = f"{done / 1e6 / max(drawn - started, 0.001):.1f} MB/s"
            click.echo(f"{_CLEAR_LINE}{one_line(name)[-20:]} {bar}{amount} {speed}", nl=False, err=True)

    try:
        yield draw
    finally:
        click.echo(_CLEAR_LINE, nl=False, err=True)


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
    print_result(as_json, found, [("TYPE", "MODE", "OWNER", "SIZE", "CHANGED", "NAME"), *rows])


@files.command()
@user_option
@json_option
@sandbox_argument()
@click.argument("path")
def stat(sandbox: str, path: str, user: str | None, as_json: bool) -> None:
    """Show one file, folder or link."""
    found = find_sandbox(sandbox).files.stat(path, user=user)
    print_result(as_json, found, found.model_dump(mode="json", exclude_none=True).items())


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
