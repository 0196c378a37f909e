"""`traforetto images`."""

import click

import traforetto
from traforetto.cli.options import json_option
from traforetto.cli.printing import print_json, print_table, size, time_since
from traforetto.cli.remote import each_of


@click.group(invoke_without_command=True)
@click.pass_context
def images(context: click.Context) -> None:
    """List, inspect and delete your saved images."""
    if context.invoked_subcommand is None:
        context.invoke(ls)


@images.command()
@json_option
def ls(as_json: bool) -> None:
    """List every version. An older one is shown with the digest that pins it."""
    found = traforetto.Images().list()
    if as_json:
        return print_json(found)
    rows = [
        (
            one.image + ("" if one.latest else f"@{one.digest}"),
            one.virtualization,
            size(one.size_bytes),
            time_since(one.created_at),
        )
        for one in found
    ]
    return print_table([("IMAGE", "KIND", "SIZE", "SAVED"), *rows])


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
