"""`traforetto preview`."""

import click

from traforetto.cli.options import Duration, json_option
from traforetto.cli.printing import print_json, print_table, time_until
from traforetto.cli.remote import find_sandbox, sandbox_argument


@click.command()
@sandbox_argument()
@click.argument("port", type=int, required=False)
@click.option("--ttl", type=Duration(whole=True), help="Default: as long as the sandbox.")
@click.option("--revoke", metavar="ID", help="End this preview.")
@json_option
def preview(sandbox: str, port: int | None, ttl: int | None, revoke: str | None, as_json: bool) -> None:
    """Print a new address for the web app on PORT, which opens it to whoever has it. With no PORT, list them."""
    if (port is not None and revoke is not None) or (port is None and ttl is not None):
        raise click.UsageError("give a PORT, perhaps with --ttl, or --revoke alone")
    box = find_sandbox(sandbox)
    if revoke is not None:
        box.revoke_preview(revoke)
    elif port is not None:
        made = box.preview(port, ttl_seconds=ttl)
        print_json(made) if as_json else click.echo(made.url)
    elif as_json:
        print_json(box.previews())
    else:
        rows = [(one.preview_id, one.port, time_until(one.expires_at), one.url) for one in box.previews()]
        print_table([("ID", "PORT", "EXPIRES", "URL"), *rows])
