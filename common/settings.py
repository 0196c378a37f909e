"""The settings that all services share, and how settings are read from flags, variables and a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr, ValidationError

from traforetto.common.api.errors import StartupError
from traforetto.common.api.validation import explain, suggest
from traforetto.common.text import read_text_file

ENV_PREFIX = "TRAFORETTO_"
MIN_SECRET_BYTES = 32


def _split_commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _http_url(url: str) -> str:
    url = url.strip().rstrip("/")
    parts = urlsplit(url)
    plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#@")
    if parts.scheme not in ("http", "https") or not parts.hostname or not plain or parts.port == 0:
        raise ValueError("must be a URL such as http://10.0.0.5:8080")
    return url


CommaSeparated = BeforeValidator(_split_commas)
HttpUrl = Annotated[str, AfterValidator(_http_url)]
Port = Annotated[int, Field(ge=0, le=65535)]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(lambda v: str(v).lower())]
UserPath = Annotated[Path, AfterValidator(lambda path: path.expanduser().absolute())]


class Settings(BaseModel):
    """Base class. Each field is a flag, a TRAFORETTO_* variable and a key of the TOML file; a table is a key only."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)


class AuthSettings(Settings):
    jwt_secret: SecretStr | None = Field(None, description="Turns production mode on. At least 32 bytes.")
    jwt_secret_file: UserPath | None = Field(None, description="A file that holds the secret.")
    jwt_previous_secret: SecretStr | None = Field(None, description="Still accepted during a rotation.")
    jwt_previous_secret_file: UserPath | None = Field(None, description="A file that holds that secret.")
    jwt_issuer: str = Field("traforetto", min_length=1, description="The `iss` that tokens must carry.")
    jwt_audience: str = Field("traforetto", min_length=1, description="The `aud` that tokens must carry.")

    def secrets(self) -> list[bytes]:
        """The current secret, then the previous one. Empty in development mode."""
        current = read_secret("jwt_secret", self.jwt_secret, self.jwt_secret_file)
        previous = read_secret("jwt_previous_secret", self.jwt_previous_secret, self.jwt_previous_secret_file)
        if previous and not current:
            raise StartupError("jwt_previous_secret is set but jwt_secret is not; set the new secret too")
        return [secret for secret in (current, previous) if secret]


class ServiceSettings(AuthSettings):
    host: str = Field("127.0.0.1", min_length=1, description="The address to listen on.")
    port: Port = Field(8080, description="The port to listen on; 0 picks a free one.")
    heartbeat_seconds: float = Field(2, ge=0.05, le=60, description="The time between a worker's reports.")
    tls_cert_file: UserPath | None = Field(None, description="Serve HTTPS with this PEM chain.")
    tls_key_file: UserPath | None = Field(None, description="The key, unless the chain's file holds it.")
    tls_ca_file: UserPath | None = Field(None, description="The CA that signed the other service's chain.")
    allowed_origins: Annotated[list[HttpUrl], CommaSeparated] = Field(
        [], description="Web origins that may call the API in development mode."
    )
    requests_per_second: float = Field(
        2000, gt=0, description="For each client, with bursts of twice as many."
    )
    replay_cache_size: int = Field(
        500_000, ge=1, description="Unexpired one-use tokens to remember of one client."
    )
    websocket_ping_seconds: float = Field(15, gt=0, description="The time between pings on a WebSocket.")
    log_level: LogLevel = Field("info", description="The least level that is logged.")


def read_secret(name: str, value: SecretStr | None, file: Path | None) -> bytes | None:
    if value is not None and file is not None:
        raise StartupError(f"both {name} and {name}_file are set; keep one")
    if file is not None:
        text = read_text_file(file, f"{name}_file").strip()
        if "\n" in text:
            raise StartupError(f"{name}_file {file} has more than one line; keep only the secret in it")
    elif value is not None:
        text = value.get_secret_value().strip()
    else:
        return None
    secret = text.encode(errors="surrogateescape")
    if len(secret) < MIN_SECRET_BYTES:
        raise StartupError(
            f"{name} has {len(secret)} bytes and needs at least {MIN_SECRET_BYTES}; "
            "make one with: openssl rand -hex 32"
        )
    return secret


S = TypeVar("S", bound=Settings)


def is_table(model: type[Settings], name: str) -> bool:
    return model.model_fields[name].json_schema_extra == TABLE


TABLE: dict[str, Any] = {"table": True}


def load_settings(
    model: type[S],
    flags: Mapping[str, Any],
    config_file: Path | None = None,
    environ: Mapping[str, str] = os.environ,
    *,
    other_keys_allowed: bool = False,
) -> S:
    """Build the settings. Flags win over variables, and variables over the file."""
    plain = [name for name in model.model_fields if not is_table(model, name)]
    variables = {name: environ[key] for name in plain if (key := ENV_PREFIX + name.upper()) in environ}
    values: dict[str, Any] = {}
    source_of: dict[str, str] = {}
    from_file = _read_config(model, config_file, other_keys_allowed) if config_file else {}
    for layer, spell in (
        (from_file, lambda name: str(config_file)),
        (variables, lambda name: ENV_PREFIX + name.upper()),
        (flags, lambda name: "--" + name.replace("_", "-")),
    ):
        given = {name: value for name, value in layer.items() if value is not None}
        for name in given:
            # A secret and its file are one setting, so a stronger layer replaces either form.
            values.pop(name.removesuffix("_file") if name.endswith("_file") else f"{name}_file", None)
            source_of[name] = spell(name)
        values |= given
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = next(iter(error.errors()[0]["loc"]), "")
        source = source_of.get(str(first))
        where = f" (from {source})" if source else ""
        raise StartupError(f"bad setting{where}: {explain(error, model)}") from None


def _read_config(model: type[Settings], path: Path, other_keys_allowed: bool) -> dict[str, Any]:
    try:
        document = tomllib.loads(read_text_file(path, "the config file"))
    except tomllib.TOMLDecodeError as error:
        raise StartupError(f"the config file {path} is not valid TOML: {error}") from None
    values: dict[str, Any] = {}
    for key, value in document.items():
        name = key.lower().replace("-", "_")
        if name not in model.model_fields:
            if other_keys_allowed:
                continue
            raise StartupError(f"{path}: unknown key {key!r}; {suggest(name, list(model.model_fields))}")
        if name in values:
            raise StartupError(f"{path}: {name} is set twice, in two spellings; keep one")
        values[name] = value
    return values
