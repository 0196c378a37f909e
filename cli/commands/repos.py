"""The commands for the Git repositories that a hub follows."""

import click

from traforetto.cli.options import Duration, ListingGroup, json_option
from traforetto.cli.printing import parse_time, print_json, print_result, time_since
from traforetto.cli.reconciling import exit_with_problems, print_status, secret_option
from traforetto.cli.remote import each_of
from traforetto.client.admin import Hub


@click.group(cls=ListingGroup)
def repos() -> None:
    """Have the hub at TRAFORETTO_HUB_URL follow Git repositories. Needs an admin token, or the JWT secret."""


@repos.command()
@click.argument("name")
@click.argument("url")
@click.option("--client-id", required=True, help="Whose sandboxes it makes.")
@click.option("--branch", metavar="NAME", help="[default: main]")
@click.option(
    "--interval", "interval_seconds", type=Duration(), help="The time between looks.  [default: 30]"
)
@secret_option
@json_option
def add(as_json: bool, **fields: object) -> None:
    """Register a repository, and print the secret for its push webhook. That cannot be shown again."""
    made = Hub().add_repository(fields)
    print_result(as_json, made, made["webhook_secret"])


@repos.command()
@json_option
def ls(as_json: bool) -> None:
    """List the repositories."""
    found = Hub().repositories()
    rows = [("NAME", "STATE", "COMMIT", "CHECKED", "CLIENT", "BRANCH", "URL")]
    for one in found:
        state, commit = (one["status"]["state"], one["status"]["commit"] or "") if one["status"] else ("", "")
        checked = one["checked_at"] and time_since(parse_time(one["checked_at"]))
        rows.append((one["name"], state, commit[:12], checked, one["client_id"], one["branch"], one["url"]))
    print_result(as_json, found, rows)


@repos.command()
@click.argument("name")
@json_option
def status(name: str, as_json: bool) -> None:
    """Show wanted against observed for each of a repository's tables."""
    found = Hub().repository(name)
    if as_json:
        print_json(found)
    elif found["status"] is None:
        click.echo("not looked at yet")
    else:
        print_status(found["status"])
    if found["status"] is not None:
        exit_with_problems(found["status"])


@repos.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def sync(names: tuple[str, ...]) -> None:
    """Check the repositories' branches now."""
    each_of(names, Hub().sync_repository)


@repos.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def rm(names: tuple[str, ...]) -> None:
    """Stop following repositories. Their sandboxes stay until their leases end."""
    each_of(names, Hub().delete_repository)
