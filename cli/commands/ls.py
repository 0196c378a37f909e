"""`traforetto ls`."""

import click

import traforetto
from traforetto.cli.options import json_option, tag_option
from traforetto.cli.printing import pairs, print_json, print_table, time_until

_SHORT_ID = 10


@click.command()
@tag_option
@click.option("-q", "--quiet", is_flag=True, help="Print only the full ids.")
@json_option
def ls(tags: dict[str, str] | None, quiet: bool, as_json: bool) -> None:
    """List your sandboxes. The end of an id, as shown, stands for it in other commands."""
    found = [box.info for box in traforetto.Sandbox.list(tags=tags)]
    if as_json:
        print_json(found)
    elif quiet:
        for info in found:
            click.echo(info.sandbox_id)
    else:
        from traforetto.common.api.nix import short_name

        rows: list[tuple[object, ...]] = [("ID", "NAME", "STATE", "KIND", "IMAGE", "CPU", "EXPIRES", "TAGS")]
        for info in found:
            guest = info.virtualization, short_name(info.image), info.cpu
            lease = f"in {time_until(info.kept_until or info.expires_at)}"
            rows.append(
                (info.sandbox_id[-_SHORT_ID:], info.name, info.state, *guest, lease, pairs(info.tags))
            )
        print_table(rows)
