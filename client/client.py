"""`Client`: the SDK's settings, which say where the controller is and how to prove who is calling."""

import copy
import os
import re
from collections.abc import Awaitable, Callable
from pathlib import Path
from urllib.parse import urlsplit

from traforetto.common.api.errors import StartupError
from traforetto.common.auth.tokens import mint_token
from traforetto.common.text import read_text_file
from traforetto.errors import ConfigurationError

DEFAULT_URL = "http://127.0.0.1:8080"
_HUB_EXAMPLE = "http://127.0.0.1:8082"
_TOKEN_SECONDS = 120
_TOKEN = re.compile(r"[!-~]+")
_JWT = re.compile(r"(Bearer )?eyJ[\w-]+\.[\w-]+\.[\w-]*")

TokenSource = str | Callable[[], str] | Callable[[], Awaitable[str]]

# The clients of the `local()` blocks that are open, innermost last.
embedded: list["Client"] = []


class Client:
    """Settings for `Sandbox` and `AsyncSandbox`. What is left out comes from the TRAFORETTO_* variables.

    It holds no connection, so there is nothing to close, and threads and event loops may share it.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: TokenSource | None = None,
        api_key: str | None = None,
        hub_url: str | None = None,
        jwt_secret: str | None = None,
        client_id: str | None = None,
        jwt_issuer: str | None = None,
        jwt_audience: str | None = None,
        tls_ca_file: str | os.PathLike[str] | None = None,
        retry_seconds: float = 30,
    ) -> None:
        url = url or _variable("URL")
        self.url = _checked_url(url or DEFAULT_URL)
        self.retry_seconds = retry_seconds
        self._url_is_default = not url
        ca_file = tls_ca_file or _variable("TLS_CA_FILE")
        self._ca_file = os.path.expanduser(ca_file) if ca_file else None
        self._token = token if token is not None or api_key or jwt_secret else _variable("TOKEN")
        self._secret = None if self._token is not None or api_key else _secret(jwt_secret)
        hub_url = hub_url or _variable("HUB_URL")
        self._hub_url = hub_url and _checked_url(hub_url, "the hub's URL (TRAFORETTO_HUB_URL)", _HUB_EXAMPLE)
        self._api_key = None
        if self._token is None and (api_key or not jwt_secret):
            self._api_key = _checked_key(api_key or _variable("API_KEY"), self._hub_url)
        if self._hub_url and not (url or self._api_key or self._secret) and self._token is None:
            self._api_key = ""  # a hub in development mode names its controller to anybody
        self._client_id = client_id or _variable("CLIENT_ID")
        self._issuer = jwt_issuer or _variable("JWT_ISSUER") or "traforetto"
        self._audience = jwt_audience or _variable("JWT_AUDIENCE") or "traforetto"

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def _key_for(self, admin: bool) -> str | None:
        """The API key to use. No key is an admin's, so admin calls use the secret where there is one."""
        return None if admin and self._secret else self._api_key

    def _at_hub(self, token: str | None = None) -> "Client":
        """A copy for the hub's own routes, with this token or else the same credentials."""
        if not self._hub_url:
            raise ConfigurationError(f"set TRAFORETTO_HUB_URL to the hub's URL, such as {_HUB_EXAMPLE}")
        other = copy.copy(self)
        other.url, other._url_is_default = self._hub_url, False
        if token is not None:
            other._token, other._secret, other._api_key = token, None, None
        return other

    def _learn_url(self, url: str) -> None:
        if self._url_is_default:
            self.url, self._url_is_default = _checked_url(url, "the controller's URL at the hub"), False

    def _fresh_token(self, admin: bool = False) -> str | Awaitable[str] | None:
        if self._secret is None:
            return self._token() if callable(self._token) else self._token
        client_id = self._client_id or ("operator" if admin else None)
        if client_id is None:
            raise ConfigurationError(
                "a JWT secret is set but no client id; set TRAFORETTO_CLIENT_ID to a name for yourself"
            )
        return mint_token(self._secret, self._issuer, self._audience, client_id, _TOKEN_SECONDS, admin=admin)


def default_client() -> Client:
    return next(reversed(embedded), None) or Client()


def bearer(token: str | None) -> dict[str, str]:
    if not token:
        return {}
    token = token.strip().removeprefix("Bearer ")
    if not _TOKEN.fullmatch(token):
        raise ConfigurationError("the token has spaces or other characters that no JWT has; copy it again")
    return {"authorization": f"Bearer {token}"}


def _variable(name: str) -> str | None:
    return os.environ.get(f"TRAFORETTO_{name}", "").strip().lstrip("\ufeff") or None


def _checked_key(key: str | None, hub_url: str | None) -> str | None:
    if not key:
        return None
    key = key.strip()
    if _JWT.fullmatch(key):
        raise ConfigurationError("the API key is a token, which belongs in TRAFORETTO_TOKEN")
    if not _TOKEN.fullmatch(key):
        raise ConfigurationError("the API key has spaces or other characters that no key has; copy it again")
    if not hub_url:
        raise ConfigurationError("an API key needs the URL of the hub that made it; set TRAFORETTO_HUB_URL")
    return key


def _checked_url(
    url: str, what: str = "the controller's URL (TRAFORETTO_URL)", example: str = DEFAULT_URL
) -> str:
    url = url.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")
            if url.isascii() and url.isprintable() and not set(url) & set(" ?#@"):
                return url
    except ValueError:
        pass
    raise ConfigurationError(f"{what} must look like {example}")


def _secret(given: str | None) -> bytes | None:
    text, file = given or _variable("JWT_SECRET"), None if given else _variable("JWT_SECRET_FILE")
    if text and file:
        raise ConfigurationError(
            "both TRAFORETTO_JWT_SECRET and TRAFORETTO_JWT_SECRET_FILE are set; keep one"
        )
    if file:
        try:
            text = read_text_file(Path(os.path.expanduser(file)), "TRAFORETTO_JWT_SECRET_FILE").strip()
        except StartupError as error:
            raise ConfigurationError(str(error)) from None
        if not text or "\n" in text:
            raise ConfigurationError(f"TRAFORETTO_JWT_SECRET_FILE {file} must hold one line: the secret")
    if not text:
        return None
    secret = text.strip().encode(errors="surrogateescape")
    if len(secret) < 32:
        raise ConfigurationError(f"the JWT secret has {len(secret)} bytes, and a service's has at least 32")
    return secret
