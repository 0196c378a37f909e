"""The short-lived tokens that API keys were traded for.

They are kept for the process, since a `Client` is made anew for each call that names none.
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
    traded: IssuedToken
    renew_at: float
    good_until: float


_kept: dict[tuple[str, str], _CachedToken] = {}


async def token_for(hub_url: str, key: str, trade: Callable[[bool], Awaitable[IssuedToken]]) -> IssuedToken:
    """`trade` is told whether to retry. It need not while the last token is good, which then serves on."""
    now = time.time()  # the monotonic clock stands still while a laptop sleeps
    if (kept := _kept.get((hub_url, key))) is None or now >= kept.good_until:
        return _keep(hub_url, key, await trade(True), now)
    if now >= kept.renew_at:
        kept.renew_at = now + _RETRY_SECONDS  # so that other threads and tasks do not renew it too
        try:
            with suppress(errors.UnavailableError, errors.LimitError):
                return _keep(hub_url, key, await trade(False), now)
        except errors.AuthenticationError:
            _kept.pop((hub_url, key), None)
            raise
        if time.time() >= kept.good_until:
            return await token_for(hub_url, key, trade)
    return kept.traded


def _keep(hub_url: str, key: str, traded: IssuedToken, asked_at: float) -> IssuedToken:
    for name, kept in _kept.copy().items():
        if kept.good_until <= asked_at:
            _kept.pop(name, None)
    life = traded.ttl_seconds
    _kept[hub_url, key] = _CachedToken(traded, asked_at + life / 2, asked_at + life - _MARGIN_SECONDS)
    return traded
