"""`traforetto keys`."""

from datetime import UTC, datetime
from urllib.parse import quote

import click

from traforetto.cli.options import Duration, json_option
from traforetto.cli.printing import print_json, print_table, time_since
from traforetto.cli.remote import at_hub, each_of
from traforetto.common.auth.callers import CLIENT_SCOPES


@click.group(invoke_without_command=True)
@click.pass_context
def keys(context: click.Context) -> None:
    """Create, list and revoke API keys, at TRAFORETTO_HUB_URL. Needs an admin token, or the JWT secret."""
    if context.invoked_subcommand is None:
        context.invoke(ls)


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
    from traforetto.client.transport.transport import ApiCall
    from traforetto.hub.models import NewKey

    call = ApiCall.post("/api/keys", fields | {"scopes": scopes or None}, repeatable=False)
    made = at_hub(lambda transport: transport.model(NewKey, call))
    print_json(made) if as_json else click.echo(made.key)


@keys.command()
@click.option("--client-id", help="Only this client's.")
@json_option
def ls(client_id: str | None, as_json: bool) -> None:
    """List them, oldest first."""
    from traforetto.client.transport.transport import ApiCall
    from traforetto.hub.models import KeyList

    found = at_hub(
        lambda transport: transport.model(KeyList, ApiCall("GET", "/api/keys", {"client_id": client_id}))
    ).keys
    if as_json:
        return print_json(found)
    rows = [
        (
            one.key_id,
            one.client_id,
            one.name,
            time_since(one.created_at),
            _expiry(one.expires_at),
            "all" if set(one.scopes) >= CLIENT_SCOPES else ",".join(one.scopes),
        )
        for one in found
    ]
    return print_table([("ID", "CLIENT", "NAME", "CREATED", "EXPIRES", "SCOPES"), *rows])


@keys.command()
@click.argument("key_ids", nargs=-1, required=True, metavar="ID...")
def rm(key_ids: tuple[str, ...]) -> None:
    """Revoke keys, by the ids that `ls` shows."""
    from traforetto.client.transport.transport import ApiCall

    def revoke(key_id: str) -> None:
        at_hub(
            lambda transport: transport.fetch(
                ApiCall("DELETE", f"/api/keys/{quote(key_id.strip(), safe='')}")
            )
        )

    if any("e2b_" in key_id for key_id in key_ids):  # an error would print it
        raise click.UsageError("give the key's id, which is key_ and the 16 characters after e2b_")
    each_of(key_ids, revoke)


def _expiry(moment: datetime | None) -> str:
    if moment is None:
        return "never"
    return "expired" if moment <= datetime.now(UTC) else f"{moment.astimezone():%Y-%m-%d %H:%M}"
