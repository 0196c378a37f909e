"""`traforetto cp`."""

import os
import posixpath
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from traforetto import errors
from traforetto.cli.options import user_option
from traforetto.cli.printing import one_line
from traforetto.cli.remote import find_sandbox

if TYPE_CHECKING:
    from traforetto import Sandbox

# One letter is a Windows drive, there.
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
    inside = target.endswith("/") or (_is_folder(box, target, user) if inward else os.path.isdir(target))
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


def _is_folder(box: "Sandbox", path: str, user: str | None) -> bool:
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
    from rich import console, progress

    label = progress.TextColumn("{task.description}", markup=False)
    columns = label, progress.BarColumn(), progress.DownloadColumn(), progress.TransferSpeedColumn()
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task(one_line(name)[-40:], total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
