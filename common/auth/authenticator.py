"""Turns a request's token into a `Caller`. In development mode the client's address stands in for a token."""

import time
from typing import Literal

from starlette.requests import HTTPConnection

from traforetto.common.api.errors import ApiError
from traforetto.common.auth import callers
from traforetto.common.auth.callers import Caller, Scope, fleet_member
from traforetto.common.auth.origins import is_loopback
from traforetto.common.auth.replay import ReplayGuard
from traforetto.common.auth.sealing import Handoff, OpenedHandoff
from traforetto.common.auth.tokens import Claims, mint_token, verify_token
from traforetto.common.fairness.rate_limit import RateLimit
from traforetto.common.http.requests import appended
from traforetto.common.settings import ServiceSettings

SUBPROTOCOL = "traforetto"
TOKEN_SUBPROTOCOL_PREFIX = "traforetto.token."
_WORKER_TOKEN_SECONDS = 300  # long enough for a controller whose clock is ahead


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
            host = connection.client.host if connection.client else ""
            self._rate.admit(host, time.monotonic())
            return callers.LOCAL_DEVELOPER if is_loopback(host) else callers.REMOTE_DEVELOPER
        return self._spend(*self._credentials(connection))

    def caller_with_token(self, token: str) -> Caller:
        return self._spend(token, None)

    def token_of(self, connection: HTTPConnection) -> str:
        """The request's token, unchecked. Use it only once the caller is known."""
        return self._credentials(connection)[0]

    def unspent_token(self, connection: HTTPConnection) -> str:
        """The request's token, verified but not used up, for another redirect. Its handoff is used up."""
        token, handoff = self._credentials(connection)
        self._checked(token, handoff)
        return token

    def sandbox_token(self, client_id: str, sandbox_id: str, ttl_seconds: int, maker: Caller) -> str:
        """Mint a token for one sandbox, with no scope that its maker lacks."""
        return mint_token(
            self.secrets[0],
            self._issuer,
            self._audience,
            client_id,
            ttl_seconds,
            sandbox_id=sandbox_id,
            reusable=True,
            scopes=None if maker.scopes >= callers.CLIENT_SCOPES else sorted(maker.scopes),
        )

    def worker_headers(self) -> dict[str, str]:
        if not self.production or self._worker_id is None:
            return {}
        token = mint_token(
            self.secrets[0], self._issuer, self._worker_audience, self._worker_id, _WORKER_TOKEN_SECONDS
        )
        return {"authorization": f"Bearer {token}"}

    def calling_worker(self, connection: HTTPConnection) -> Caller:
        if not self.production:
            return fleet_member("worker", Scope.REPORT)
        header = connection.headers.get("authorization")
        if header is None:
            raise ApiError(
                "auth_mode_mismatch",
                "the controller is in production mode and this worker is not; give it the same JWT secret",
            )
        claims = verify_token(_bearer(header), self.secrets, self._issuer, self._worker_audience)
        return fleet_member(claims.caller.client_id, Scope.REPORT)

    def _credentials(self, connection: HTTPConnection) -> tuple[str, OpenedHandoff | None]:
        if token := connection.headers.get("x-traforetto-token"):
            return token.strip(), None
        for protocol in connection.scope.get("subprotocols", ()):
            if protocol.startswith(TOKEN_SUBPROTOCOL_PREFIX):
                return str(protocol.removeprefix(TOKEN_SUBPROTOCOL_PREFIX)), None
        header, added = connection.headers.get("authorization", ""), appended(connection)
        if header or added.handoff is None or self._worker_id is None:
            return _bearer(header), None
        scope = connection.scope
        handoff = self.handoff.open(
            added.handoff,
            self._worker_id,
            scope.get("method", "GET"),
            scope["raw_path"],
            added.query_under_handoff,
            time.time(),
        )
        return _bearer(handoff.authorization.decode("latin-1")), handoff

    def _checked(self, token: str, handoff: OpenedHandoff | None) -> Claims:
        claims = verify_token(token, self.secrets, self._issuer, self._audience)
        self._rate.admit(claims.caller.client_id, time.monotonic())
        # Anyone can get a handoff, so one is remembered only once there is a client to count it against.
        if handoff is not None and not self._first_use(claims, handoff.use_id, handoff.expires_at):
            raise ApiError("token_replayed", "this handoff was already used; ask the controller again")
        return claims

    def _spend(self, token: str, handoff: OpenedHandoff | None) -> Caller:
        claims = self._checked(token, handoff)
        if not claims.reusable and not self._first_use(claims, claims.token_id, claims.expires_at):
            message = "this token was already used; mint one for each request, or a reusable one"
            raise ApiError("token_replayed", message)
        return claims.caller

    def _first_use(self, claims: Claims, use_id: bytes, expires_at: float) -> bool:
        client_id = claims.caller.client_id
        return self._replays.first_use(client_id, use_id, expires_at, time.time(), time.monotonic())


def _bearer(header: str) -> str:
    scheme, _, token = header.strip().partition(" ")
    if scheme.lower() != "bearer" or not token.strip():
        raise ApiError(
            "missing_token", "send a token as 'Authorization: Bearer ...'; traforetto token makes one"
        )
    return token.strip()
