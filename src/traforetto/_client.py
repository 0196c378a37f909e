"""Where the controller is, and how to prove who is calling."""

import os
import re
from collections.abc import Awaitable, Callable
from pathlib import Path
from urllib.parse import urlsplit

from traforetto.common.errors import StartupError
from traforetto.common.text import read_text_file
from traforetto.common.tokens import mint_token
from traforetto.errors import ConfigurationError

DEFAULT_URL = "http://127.0.0.1:8080"
_TOKEN_SECONDS = 120
_TOKEN = re.compile(r"[!-~]+")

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
        self._token = token if token is not None or jwt_secret else _variable("TOKEN")
        self._secret = None if self._token is not None else _secret(jwt_secret)
        self._client_id = client_id or _variable("CLIENT_ID")
        self._issuer = jwt_issuer or _variable("JWT_ISSUER") or "traforetto"
        self._audience = jwt_audience or _variable("JWT_AUDIENCE") or "traforetto"

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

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


def _checked_url(url: str) -> str:
    url = url.strip().rstrip("/")
    try:
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")
            if url.isascii() and url.isprintable() and not set(url) & set(" ?#@"):
                return url
    except ValueError:
        pass
    raise ConfigurationError(f"the controller's URL (TRAFORETTO_URL) must look like {DEFAULT_URL}")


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
