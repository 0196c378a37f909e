"""Who is calling, in either auth mode."""

import time
from typing import Literal

from starlette.requests import HTTPConnection

from traforetto.common.errors import ApiError
from traforetto.common.origins import is_loopback
from traforetto.common.rate_limit import RateLimit
from traforetto.common.replay import ReplayGuard
from traforetto.common.requests import appended
from traforetto.common.sealing import Handoff
from traforetto.common.settings import ServiceSettings
from traforetto.common.tokens import Caller, mint_token, verify_token

SUBPROTOCOL = "traforetto"
TOKEN_SUBPROTOCOL_PREFIX = "traforetto.token."
DEVELOPMENT_CALLER = Caller("development", admin=True)
_WORKER_TOKEN_SECONDS = 300


class Authenticator:
    def __init__(self, settings: ServiceSettings, worker_id: str | None = None) -> None:
        self.secrets = settings.secrets()
        self.production = bool(self.secrets)
        self.mode: Literal["production", "development"] = "production" if self.secrets else "development"
        self.handoff = Handoff(self.secrets)
        self._worker_id = worker_id
        self._issuer = settings.jwt_issuer
        self._audience = settings.jwt_audience
        self._worker_audience = f"{settings.jwt_audience}/workers"
        self._replays = ReplayGuard(settings.replay_cache_size)
        self._rate = RateLimit(settings.requests_per_second)

    def caller(self, connection: HTTPConnection) -> Caller:
        if not self.production:
            self._rate.admit(connection.client.host if connection.client else "", time.monotonic())
            return DEVELOPMENT_CALLER
        return self.caller_with_token(self.token_of(connection))

    def caller_with_token(self, token: str) -> Caller:
        claims = verify_token(token, self.secrets, self._issuer, self._audience)
        self._rate.admit(claims.caller.client_id, time.monotonic())
        if not claims.reusable and not self._first_use(claims.token_id, claims.expires_at):
            raise ApiError(
                401,
                "token_replayed",
                "this token was already used; mint one for each request, or a reusable one",
            )
        return claims.caller

    def fleet_caller(self, connection: HTTPConnection) -> Caller:
        """The caller of a route that is about no one sandbox."""
        caller = self.caller(connection)
        if caller.only_sandbox is not None:
            raise ApiError(403, "forbidden", "this token is good for one sandbox only")
        return caller

    def lister(self, connection: HTTPConnection) -> Caller:
        """The caller of a route that shows ids, which are access in development mode."""
        if not self.production and not (connection.client and is_loopback(connection.client.host)):
            raise ApiError(
                403, "forbidden", "in development mode this route answers loopback only; set a secret"
            )
        return self.fleet_caller(connection)

    def operator(self, connection: HTTPConnection) -> Caller:
        caller = self.lister(connection)
        if not caller.admin:
            raise ApiError(403, "forbidden", "this route needs an admin token: traforetto token --admin")
        return caller

    def token_of(self, connection: HTTPConnection) -> str:
        if token := connection.headers.get("x-traforetto-token"):
            return token.strip()
        for protocol in connection.scope.get("subprotocols", ()):
            if protocol.startswith(TOKEN_SUBPROTOCOL_PREFIX):
                return str(protocol.removeprefix(TOKEN_SUBPROTOCOL_PREFIX))
        return _bearer(connection.headers.get("authorization") or self._handed_off(connection))

    def sandbox_token(self, client_id: str, sandbox_id: str, ttl_seconds: int) -> str:
        return mint_token(
            self.secrets[0],
            self._issuer,
            self._audience,
            client_id,
            ttl_seconds,
            sandbox_id=sandbox_id,
            reusable=True,
        )

    def worker_headers(self) -> dict[str, str]:
        if not self.production or self._worker_id is None:
            return {}
        token = mint_token(
            self.secrets[0], self._issuer, self._worker_audience, self._worker_id, _WORKER_TOKEN_SECONDS
        )
        return {"authorization": f"Bearer {token}"}

    def calling_worker(self, connection: HTTPConnection) -> str | None:
        """The id of the worker whose token this is; None in development mode."""
        if not self.production:
            return None
        header = connection.headers.get("authorization")
        if header is None:
            raise ApiError(
                401,
                "auth_mode_mismatch",
                "the controller is in production mode and this worker is not; give it the same JWT secret",
            )
        claims = verify_token(_bearer(header), self.secrets, self._issuer, self._worker_audience)
        return claims.caller.client_id

    def _handed_off(self, connection: HTTPConnection) -> str:
        added = appended(connection)
        if added.handoff is None or self._worker_id is None:
            return ""
        scope = connection.scope
        opened = self.handoff.open(
            added.handoff,
            self._worker_id,
            scope.get("method", "GET"),
            scope["raw_path"],
            added.query_under_handoff,
            time.time(),
        )
        if not self._first_use(opened.use_id, opened.expires_at):
            raise ApiError(401, "token_replayed", "this handoff was already used; ask the controller again")
        return opened.authorization.decode("latin-1")

    def _first_use(self, use_id: bytes, expires_at: float) -> bool:
        return self._replays.first_use(use_id, expires_at, time.time(), time.monotonic())


def _bearer(header: str) -> str:
    scheme, _, token = header.strip().partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise ApiError(
            401, "missing_token", "send a token as 'Authorization: Bearer ...'; traforetto token makes one"
        )
    return token.strip()
