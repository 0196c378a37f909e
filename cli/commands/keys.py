"""The commands that manage a hub's API keys."""

import time

import click

from traforetto.cli.options import Duration, ListingGroup, json_option
from traforetto.cli.printing import parse_time, print_result, time_since
from traforetto.cli.remote import each_of
from traforetto.client.admin import Hub
from traforetto.common.auth.callers import CLIENT_SCOPES


@click.group(cls=ListingGroup)
def keys() -> None:
    """Create, list and revoke API keys, at TRAFORETTO_HUB_URL. Needs an admin token, or the JWT secret."""


@keys.command()
@click.option("--client-id", required=True, help="Whose sandboxes, images and volumes it reaches.")
@click.option("--name", required=True, help="A note, such as where it is used.")
@click.option("--ttl", "ttl_seconds", type=Duration(whole=True), help="Such as 90d. Default: no expiry.")
@click.option(
    "--scope",
    "scopes",
    multiple=True,
    type=click.Choice(sorted(scope.value for scope in CLIENT_SCOPES)),
    metavar="SCOPE",
    help="Such as sandbox:exec. Repeatable. Default: all that a client may do.",
)
@json_option
def create(scopes: tuple[str, ...], as_json: bool, **fields: object) -> None:
    """Print a new key. It cannot be shown again."""
    made = Hub().create_key(fields | {"scopes": scopes or None})
    print_result(as_json, made, made["key"])


@keys.command()
@click.option("--client-id", help="Only this client's.")
@json_option
def ls(client_id: str | None, as_json: bool) -> None:
    """List the keys, oldest first."""
    found = Hub().keys(client_id)
    rows = [("ID", "CLIENT", "NAME", "CREATED", "EXPIRES", "SCOPES")]
    for key in found:
        times = time_since(parse_time(key["created_at"])), _expiry(key["expires_at"])
        scopes = "all" if set(key["scopes"]) >= CLIENT_SCOPES else ",".join(key["scopes"])
        rows.append((key["key_id"], key["client_id"], key["name"], *times, scopes))
    print_result(as_json, found, rows)


@keys.command()
@click.argument("key_ids", nargs=-1, required=True, metavar="ID...")
def rm(key_ids: tuple[str, ...]) -> None:
    """Revoke keys, by the ids that `ls` shows."""
    if any(not key_id.strip().startswith("key_") for key_id in key_ids):  # an error would print a key
        raise click.UsageError("give the key's id, which begins with key_; `traforetto keys ls` shows it")
    each_of(key_ids, Hub().revoke_key)


def _expiry(expires_at: str | None) -> str:
    if expires_at is None:
        return "never"
    moment = parse_time(expires_at)
    return "expired" if moment.timestamp() <= time.time() else f"{moment.astimezone():%Y-%m-%d %H:%M}"
