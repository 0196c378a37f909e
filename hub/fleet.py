"""SDK clients by which the hub acts in the fleet on behalf of its own clients."""

import time
from functools import lru_cache, partial
from typing import Any

from cachetools.func import ttl_cache

from traforetto import Client
from traforetto.common.auth.callers import CLIENT_SCOPES
from traforetto.common.auth.tokens import mint_token
from traforetto.hub.keys import KeyHolder
from traforetto.hub.settings import HubSettings

_OWN_TOKEN_SECONDS = 300
_CACHED_CLIENTS = 4096


class FleetClients:
    def __init__(self, settings: HubSettings) -> None:
        self._settings = settings
        self._secret = next(iter(settings.secrets()), None)
        self._client = lru_cache(_CACHED_CLIENTS)(self._new_client)
        self._recent_token = ttl_cache(_CACHED_CLIENTS, _OWN_TOKEN_SECONDS / 5, time.time)(self.token)

    def client_for(self, holder: KeyHolder) -> Client:
        return self._client(holder.client_id, holder.scopes)

    def client_of(self, client_id: str) -> Client:
        """A client with all the scopes that clients can have, for background work."""
        return self._client(client_id, CLIENT_SCOPES)

    def impatient_client_of(self, client_id: str) -> Client:
        """A client like `client_of` that does not retry, for a caller with a queue of its own."""
        return self._client(client_id, CLIENT_SCOPES, retry_seconds=0)

    def token(self, client_id: str, scopes: frozenset[str], ttl_seconds: int) -> str:
        """Mint a reusable token for the fleet. It is empty in development mode."""
        if self._secret is None:
            return ""
        issuer, audience = self._settings.jwt_issuer, self._settings.jwt_audience
        narrowed = None if scopes == CLIENT_SCOPES else sorted(scopes)
        return mint_token(
            self._secret, issuer, audience, client_id, ttl_seconds, reusable=True, scopes=narrowed
        )

    def _new_client(self, client_id: str, scopes: frozenset[str], **options: Any) -> Client:
        settings, token = self._settings, partial(self._recent_token, client_id, scopes, _OWN_TOKEN_SECONDS)
        return Client(settings.controller, token=token, tls_ca_file=settings.tls_ca_file, **options)
