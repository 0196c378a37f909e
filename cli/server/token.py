"""`traforetto token`, which mints a JWT from the services' secret."""

from pathlib import Path

import click

from traforetto.cli.server.setting_flags import setting_flags
from traforetto.common.api.errors import StartupError
from traforetto.common.auth.tokens import mint_token
from traforetto.common.settings import AuthSettings, load_settings


@click.command()
@click.option("--client-id", required=True, envvar="TRAFORETTO_CLIENT_ID", help="Who owns what it creates.")
@click.option(
    "--ttl", type=click.IntRange(1, 10 * 365 * 86400), default=3600, show_default=True, metavar="SECONDS"
)
@click.option("--reusable", is_flag=True, help="Good for many requests, not just one.")
@click.option("--admin", is_flag=True, help="Good for every sandbox and the operator routes.")
@setting_flags(AuthSettings)
def token(
    client_id: str, ttl: int, reusable: bool, admin: bool, config: Path | None, **flags: str | None
) -> None:
    """Print a JWT."""
    settings = load_settings(AuthSettings, flags, config, other_keys_allowed=True)
    secrets = settings.secrets()
    if not secrets:
        raise StartupError(
            "a token needs the services' secret; set TRAFORETTO_JWT_SECRET or --jwt-secret-file"
        )
    if not 0 < len(client_id) <= 256 or not client_id.isprintable():
        raise StartupError("--client-id must be 1 to 256 printable characters")
    issuer, audience = settings.jwt_issuer, settings.jwt_audience
    click.echo(mint_token(secrets[0], issuer, audience, client_id, ttl, reusable=reusable, admin=admin))
