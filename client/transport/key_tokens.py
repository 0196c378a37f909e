"""The short-lived tokens that API keys were traded for.

They are cached for the process, since a `Client` is made anew for each call that names none.
"""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from pydantic import BaseModel

from traforetto import errors

_MARGIN_SECONDS = 2  # a token's times are whole seconds, and it has yet to travel
_RETRY_SECONDS = 5


class IssuedToken(BaseModel):
    token: str
    ttl_seconds: float
    controller_url: str


@dataclass(slots=True)
class _CachedToken:
    issued: IssuedToken
    renew_at: float
    good_until: float


_cache: dict[tuple[str, str], _CachedToken] = {}


async def token_for(hub_url: str, key: str, trade: Callable[[bool], Awaitable[IssuedToken]]) -> IssuedToken:
    """Return a token for the key. `trade` is told whether to retry, which it need not while the last one is good."""
    now = time.time()  # the monotonic clock stands still while a laptop sleeps
    cached = _cache.get((hub_url, key))
    if cached is None or now >= cached.good_until:
        return _store(hub_url, key, await trade(True), now)
    if now >= cached.renew_at:
        cached.renew_at = now + _RETRY_SECONDS  # so that other threads and tasks do not renew it too
        try:
            with suppress(errors.UnavailableError, errors.LimitError):
                return _store(hub_url, key, await trade(False), now)
        except errors.AuthenticationError:
            _cache.pop((hub_url, key), None)
            raise
        if time.time() >= cached.good_until:
            return await token_for(hub_url, key, trade)
    return cached.issued


def _store(hub_url: str, key: str, issued: IssuedToken, asked_at: float) -> IssuedToken:
    for name, cached in _cache.copy().items():
        if cached.good_until <= asked_at:
            _cache.pop(name, None)
    life = issued.ttl_seconds
    _cache[hub_url, key] = _CachedToken(issued, asked_at + life / 2, asked_at + life - _MARGIN_SECONDS)
    return issued
