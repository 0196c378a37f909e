"""The commands that create, list and delete volumes."""

import click

import traforetto
from traforetto.cli.options import ListingGroup, json_option
from traforetto.cli.printing import print_result, size, time_since
from traforetto.cli.remote import each_of


@click.group(cls=ListingGroup)
def volumes() -> None:
    """Create, list and delete your volumes. `create` and `run` mount one with -v NAME:PATH."""


@volumes.command()
@click.argument("name")
@click.option("--size-mib", type=int, metavar="MIB", help="[default: 10240]")
@json_option
def create(name: str, size_mib: int | None, as_json: bool) -> None:
    """Create an empty volume."""
    made = traforetto.Volumes().create(name, size_mib=size_mib)
    print_result(as_json, made, made.name)


@volumes.command()
@json_option
def ls(as_json: bool) -> None:
    """List your volumes, with how many sandboxes have each."""
    found = traforetto.Volumes().list()
    rows: list[tuple[object, ...]] = [("NAME", "USED", "SIZE", "SANDBOXES", "CREATED")]
    for one in found:
        sizes = size(one.used_bytes), size(one.size_mib << 20)
        rows.append((one.name, *sizes, len(one.sandboxes), time_since(one.created_at)))
    print_result(as_json, found, rows)


@volumes.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def rm(names: tuple[str, ...]) -> None:
    """Delete volumes, with their files. One that a sandbox has is refused."""
    each_of(names, traforetto.Volumes().delete)
