"""The hub's settings."""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr

from traforetto.common.settings import HttpUrl, Port, ServiceSettings, UserPath


def _pairs(value: Any) -> Any:
    """A flag or a variable gives as text what the file gives as a table."""
    if not isinstance(value, str):
        return value
    pairs = [part.partition("=") for part in value.split(",") if part.strip()]
    if not all(name.strip() and image.strip() for name, _, image in pairs):
        raise ValueError("must be NAME=IMAGE, with commas between several")
    return {name.strip(): image.strip() for name, _, image in pairs}


def _postgres_url(url: SecretStr) -> SecretStr:
    if not url.get_secret_value().strip().startswith(("postgresql://", "postgres://")):
        raise ValueError("must look like postgresql://user:password@host/database; leave it out for SQLite")
    return url


class GatewaySettings(ServiceSettings):
    """Those that `traforetto dev` has too."""

    database_url: Annotated[SecretStr, AfterValidator(_postgres_url)] | None = Field(
        None, description="A PostgreSQL database, which hubs can share. Default: SQLite in the state folder."
    )
    key_token_seconds: int = Field(
        60, ge=5, le=3600, description="The life of a token that an API key is traded for."
    )
    e2b_domain: str | None = Field(
        None,
        description="The domain, perhaps with a port, under which the ports of sandboxes answer. "
        "Default: the host that the request named, or localhost for an address.",
    )
    e2b_templates: Annotated[dict[str, str], BeforeValidator(_pairs)] = Field(
        {}, description="Images for E2B's template names, as NAME=IMAGE,NAME=IMAGE."
    )


class HubSettings(GatewaySettings):
    port: Port = Field(8082, description="The port to listen on; 0 picks a free one.")
    controller: HttpUrl = Field("http://127.0.0.1:8080", description="The controller's URL.")
    public_controller_url: HttpUrl | None = Field(
        None, description="The controller's URL as clients with a key reach it. Default: `controller`."
    )
    state_dir: UserPath | None = Field(
        None, description="Where SQLite's file lives. Needed unless `database_url` is set."
    )
    heartbeat_seconds: float = Field(
        2, ge=0.05, le=60, description="The time between checks of the database and the controller."
    )
