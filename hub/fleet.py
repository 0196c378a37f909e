"""The hub's way into the fleet, which is that of any client."""

import time
from functools import cached_property, lru_cache
from typing import Any

from traforetto import Client
from traforetto.common.auth.callers import CLIENT_SCOPES
from traforetto.common.auth.tokens import mint_token
from traforetto.hub.keys import KeyHolder
from traforetto.hub.settings import HubSettings

_OWN_TOKEN_SECONDS = 300
_KEPT_CLIENTS = 4096


class FleetClients:
    def __init__(self, settings: HubSettings) -> None:
        self._settings = settings
        self._secret = next(iter(settings.secrets()), None)
        self._client = lru_cache(_KEPT_CLIENTS)(self._new_client)

    def client_for(self, holder: KeyHolder) -> Client:
        return self._client(holder.client_id, holder.scopes)

    def client_of(self, client_id: str) -> Client:
        """With all of a client's scopes, for background work."""
        return self._client(client_id, CLIENT_SCOPES)

    def impatient_client_of(self, client_id: str) -> Client:
        """The same, for a caller that has a queue of its own."""
        return self._client(client_id, CLIENT_SCOPES, retry_seconds=0)

    @cached_property
    def admin_client(self) -> Client:
        """For finding a sandbox whose owner the hub does not know. It is never used to act on one."""

        def token() -> str:
            if self._secret is None:
                return ""
            issuer, audience = self._settings.jwt_issuer, self._settings.jwt_audience
            return mint_token(
                self._secret, issuer, audience, "hub", _OWN_TOKEN_SECONDS, reusable=True, admin=True
            )

        settings = self._settings
        return Client(settings.controller, token=token, tls_ca_file=settings.tls_ca_file, retry_seconds=0)

    def token(self, client_id: str, scopes: frozenset[str], ttl_seconds: int) -> str:
        """Empty in development mode."""
        if self._secret is None:
            return ""
        issuer, audience = self._settings.jwt_issuer, self._settings.jwt_audience
        narrowed = None if scopes == CLIENT_SCOPES else sorted(scopes)
        return mint_token(
            self._secret, issuer, audience, client_id, ttl_seconds, reusable=True, scopes=narrowed
        )

    def _new_client(self, client_id: str, scopes: frozenset[str], **options: Any) -> Client:
        token, renew_at = "", 0.0

        def current() -> str:
            nonlocal token, renew_at
            if (now := time.time()) >= renew_at:
                token = self.token(client_id, scopes, _OWN_TOKEN_SECONDS)
                renew_at = now + _OWN_TOKEN_SECONDS / 5
            return token

        return Client(
            self._settings.controller, token=current, tls_ca_file=self._settings.tls_ca_file, **options
        )
