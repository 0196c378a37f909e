"""`traforetto repos`."""

from urllib.parse import quote

import click

from traforetto.cli.options import Duration, json_option
from traforetto.cli.printing import print_json, print_table, time_since
from traforetto.cli.reconciling import exit_with_problems, print_status, secret_option
from traforetto.cli.remote import at_hub, each_of
from traforetto.client.transport.transport import ApiCall
from traforetto.hub.repositories.models import NewRepository, Repository, RepositoryList
from traforetto.hub.repositories.operations import PATH


@click.group(invoke_without_command=True)
@click.pass_context
def repos(context: click.Context) -> None:
    """Have the hub at TRAFORETTO_HUB_URL follow Git repositories. Needs an admin token, or the JWT secret."""
    if context.invoked_subcommand is None:
        context.invoke(ls)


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
    """Register one, and print the secret for its push webhook. That cannot be shown again."""
    call = ApiCall.post(PATH, fields, repeatable=False)
    made = at_hub(lambda transport: transport.model(NewRepository, call))
    print_json(made) if as_json else click.echo(made.webhook_secret)


@repos.command()
@json_option
def ls(as_json: bool) -> None:
    """List them."""
    found = at_hub(lambda transport: transport.model(RepositoryList, ApiCall("GET", PATH))).repositories
    if as_json:
        return print_json(found)
    rows: list[tuple[object, ...]] = [("NAME", "STATE", "COMMIT", "CHECKED", "CLIENT", "BRANCH", "URL")]
    for one in found:
        state, commit = (one.status.state, one.status.commit or "") if one.status else (None, "")
        checked = one.checked_at and time_since(one.checked_at)
        rows.append((one.name, state, commit[:12], checked, one.client_id, one.branch, one.url))
    return print_table(rows)


@repos.command()
@click.argument("name")
@json_option
def status(name: str, as_json: bool) -> None:
    """Show wanted against observed for each of its tables."""
    found = at_hub(lambda transport: transport.model(Repository, ApiCall("GET", _path_of(name))))
    if as_json:
        print_json(found)
    elif found.status is None:
        click.echo("not looked at yet")
    else:
        print_status(found.status)
    if found.status is not None:
        exit_with_problems(found.status)


@repos.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def sync(names: tuple[str, ...]) -> None:
    """Look at their branches now."""
    each_of(
        names,
        lambda name: at_hub(lambda transport: transport.fetch(ApiCall("POST", f"{_path_of(name)}/sync"))),
    )


@repos.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def rm(names: tuple[str, ...]) -> None:
    """Stop following them. Their sandboxes stay until their leases end."""
    each_of(names, lambda name: at_hub(lambda transport: transport.fetch(ApiCall("DELETE", _path_of(name)))))


def _path_of(name: str) -> str:
    return f"{PATH}/{quote(name, safe='', errors='replace')}"
