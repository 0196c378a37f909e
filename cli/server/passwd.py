"""`traforetto passwd`, which resets an account's password in the hub's database."""

import asyncio
import sys
from pathlib import Path

import click

from traforetto.cli.server.hub_extra import require_hub
from traforetto.common.api.errors import ApiError, StartupError


@click.command()
@click.argument("username")
@click.option(
    "--config", type=click.Path(path_type=Path), envvar="TRAFORETTO_CONFIG", help="The hub's config file."
)
@click.option("--state-dir", metavar="DIR", help="The hub's state folder.")
@click.option("--database-url", metavar="URL", help="Or its PostgreSQL database.")
def passwd(username: str, config: Path | None, **flags: str | None) -> None:
    """Set a hub account's password, on the hub's host. It asks for it, or reads standard input."""
    require_hub()
    from pydantic import ValidationError

    from traforetto.common.api.validation import explain
    from traforetto.common.settings import load_settings
    from traforetto.common.text import decode_text
    from traforetto.hub.accounts.admin import account_called, set_password
    from traforetto.hub.accounts.models import AccountRequest
    from traforetto.hub.accounts.passwords import hashed
    from traforetto.hub.database import opened_database
    from traforetto.hub.settings import HubSettings

    settings = load_settings(HubSettings, flags, config)
    if not settings.database_url and settings.state_dir and not (settings.state_dir / "hub.db").exists():
        raise StartupError(f"{settings.state_dir} holds no hub.db; give the hub's own --state-dir")

    async def reset(wanted: AccountRequest, new: str) -> None:
        async with opened_database(settings) as database:
            await database.run(
                lambda connection: set_password(connection, account_called(connection, wanted.username), new)
            )

    try:
        if sys.stdin.isatty():
            password = click.prompt("New password", hide_input=True, confirmation_prompt=True)
        else:
            password = decode_text(sys.stdin.buffer.read(8192)).rstrip("\r\n")
        wanted = AccountRequest(username=username, password=password)
        asyncio.run(reset(wanted, hashed(password)))
    except ValidationError as error:
        raise StartupError(explain(error, AccountRequest)) from None
    except (ApiError, ValueError) as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"{wanted.username} has a new password, and is signed out everywhere.")
