"""The hub's settings."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, ValidationError

from traforetto.common.api.errors import StartupError
from traforetto.common.api.validation import explain
from traforetto.common.settings import CommaSeparated, HttpUrl, Port, ServiceSettings, UserPath
from traforetto.common.text import read_text_file
from traforetto.hub.accounts.models import AccountRequest
from traforetto.reconciler.nix import NixSettings


def _pairs(value: Any) -> Any:
    """Parse `NAME=IMAGE,...` from a flag or a variable. The config file gives a table."""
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


def _domain(text: str) -> str:
    domain = text.strip().lower().lstrip("*.")
    if not re.fullmatch(r"([a-z0-9_-]+\.)*[a-z][a-z0-9_-]*(:[0-9]{1,5})?", domain):
        raise ValueError("must be like apps.example.org or apps.example.org:8443, with no scheme")
    return domain


class GatewaySettings(ServiceSettings, NixSettings):
    """The hub's settings that `traforetto dev` has too."""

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
    apps_domain: Annotated[str, AfterValidator(_domain)] | None = Field(
        None,
        description="Apps answer at SLUG. and then this, perhaps with a port. They always do at SLUG.localhost.",
    )
    hub_hosts: Annotated[list[str], CommaSeparated] = Field(
        [], description="The hub's own host names, which no app can claim."
    )
    function_sandboxes: int = Field(
        64, ge=1, description="Sandboxes that one hub keeps for functions. One app can have half."
    )
    function_concurrency: int = Field(
        8, ge=1, description="Sandboxes, and so calls at once, for one function."
    )
    function_idle_seconds: float = Field(
        20, ge=0, description="How long a function's sandbox waits for another call."
    )
    owner_username: str | None = Field(None, description="The first account, which is made if there is none.")
    owner_password: SecretStr | None = Field(None, description="Its first password.")
    owner_password_file: UserPath | None = Field(None, description="A file that holds that password.")

    def first_owner(self) -> AccountRequest | None:
        password = self.owner_password and self.owner_password.get_secret_value()
        if self.owner_password_file is not None:
            password = read_text_file(self.owner_password_file, "owner_password_file").rstrip("\n")
        if not self.owner_username and not password:
            return None
        try:
            return AccountRequest.model_validate(
                {"username": self.owner_username, "password": password, "role": "owner"}
            )
        except ValidationError as error:
            raise StartupError(f"bad setting: owner_{explain(error, AccountRequest)}") from None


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
