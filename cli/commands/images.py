"""The commands that build, list and delete saved images."""

from pathlib import Path
from typing import Any

import click

import traforetto
from traforetto import errors
from traforetto.cli.interrupts import exit_on_signals
from traforetto.cli.options import ListingGroup, environment, json_option, machine_options
from traforetto.cli.printing import (
    print_json,
    print_result,
    size,
    time_since,
)
from traforetto.cli.remote import each_of


@click.command()
@click.argument("context", type=click.Path(path_type=Path), default=".")
@click.option("-t", "--tag", "name", required=True, metavar="NAME", help="The image becomes saved:NAME.")
@click.option(
    "-f", "--file", "dockerfile", type=click.Path(path_type=Path), help="Default: CONTEXT/Dockerfile."
)
@click.option("--build-arg", multiple=True, metavar="NAME[=VALUE]", help="For an ARG. Repeatable.")
@click.option("--target", metavar="STAGE", help="Default: the last.")
@click.option("--no-cache", is_flag=True, help="Run every step anew.")
@click.option("-q", "--quiet", is_flag=True, help="Show only the output of a step that fails.")
@machine_options
@json_option
def build(
    context: Path,
    name: str,
    build_arg: tuple[str, ...],
    no_cache: bool,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Build a saved image from a Dockerfile, and print its name. Each step runs in a sandbox."""
    exit_on_signals()
    given, at_line_start = environment(build_arg, (), "--build-arg"), True

    def show(text: str) -> None:
        nonlocal at_line_start
        click.echo(text, nl=False, err=True)
        at_line_start = text.endswith("\n") if text else at_line_start

    try:
        image = traforetto.Images().build(
            name, context, build_args=given, cache=not no_cache, on_output=None if quiet else show, **options
        )
    except errors.BuildError as error:
        show(error.output if quiet else "")
        show("" if at_line_start else "\n")
        raise click.ClickException(error.summary) from None
    print_result(as_json, image, image.image)


@click.group(cls=ListingGroup)
def images() -> None:
    """List, inspect and delete your saved images."""


@images.command()
@json_option
def ls(as_json: bool) -> None:
    """List every version. An older one is shown with the digest that pins it."""
    found = traforetto.Images().list()
    rows = [("IMAGE", "KIND", "SIZE", "SAVED")]
    for one in found:
        name = one.image if one.latest else f"{one.image}@{one.digest}"
        rows.append((name, one.virtualization, size(one.size_bytes), time_since(one.created_at)))
    print_result(as_json, found, rows)


@images.command()
@click.argument("image")
def inspect(image: str) -> None:
    """Print an image's digest, base and config, as JSON."""
    print_json(traforetto.Images().get(image))


@images.command()
@click.argument("names", nargs=-1, required=True, metavar="IMAGE...")
def rm(names: tuple[str, ...]) -> None:
    """Delete all versions of NAME, or only NAME@DIGEST. Sandboxes that came from them go on."""
    each_of(names, traforetto.Images().delete)
