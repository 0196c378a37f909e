"""Sessions: a cookie whose hash is stored, and which counts only on requests from the hub's own pages."""

import hashlib
import hmac
import os
import time

import sqlalchemy as sa
from starlette.requests import HTTPConnection
from starlette.responses import Response

from traforetto.common.api.errors import ApiError
from traforetto.hub.apps.addresses import is_https
from traforetto.hub.errors import HubError
from traforetto.hub.tables import sessions

# Over HTTPS a browser lets no other host set one with this prefix, not even an app's under the same domain.
COOKIES = ("traforetto_session", "__Host-traforetto_session")
_SECONDS = 7 * 86400
_MAX_OF_ACCOUNT = 50


class Sessions:
    def __init__(self, secret: bytes) -> None:
        self._checksum_key = hmac.digest(secret, b"session checksum", "sha256")

    def begin(self, connection: sa.Connection, account_id: str) -> str:
        body, now, mine = os.urandom(32).hex(), time.time(), sessions.c.account_id == account_id
        newest = sa.select(sessions.c.digest).where(mine).order_by(sessions.c.expires_at.desc())
        kept = newest.where(sessions.c.expires_at > now).limit(_MAX_OF_ACCOUNT - 1)
        connection.execute(sessions.delete().where(mine, sessions.c.digest.not_in(kept)))
        digest = hashlib.sha256(body.encode()).digest()
        connection.execute(
            sessions.insert().values(digest=digest, account_id=account_id, expires_at=now + _SECONDS)
        )
        return f"{body}.{self._checksum(body)}"

    def digest_in(self, request: HTTPConnection) -> bytes | None:
        """The hash of the request's session cookie, if it has one. A made-up one is refused without a query."""
        cookies = ";".join(request.headers.getlist("cookie")).split(";")
        pairs = (cookie.strip().partition("=") for cookie in cookies)
        given = [value for name, _, value in pairs if name == COOKIES[is_https(request)]]
        if not given:
            return None
        refuse_other_origins(request)
        body, _, checksum = given[0].partition(".")
        # A second one can only have been planted by a neighbouring host.
        if len(given) > 1 or not hmac.compare_digest(checksum.encode(), self._checksum(body).encode()):
            raise session_ended()
        return hashlib.sha256(body.encode()).digest()

    def _checksum(self, body: str) -> str:
        return hmac.digest(self._checksum_key, body.encode(), "sha256")[:8].hex()


def set_cookie(response: Response, request: HTTPConnection, value: str) -> None:
    """Set the session cookie, or remove it if `value` is empty."""
    secure = is_https(request)
    response.set_cookie(
        COOKIES[secure], value, _SECONDS if value else 0, secure=secure, httponly=True, samesite="strict"
    )


def refuse_other_origins(request: HTTPConnection) -> None:
    """Refuse a browser's request from another origin. SameSite would let in an app on the hub's own site."""
    site, origin = request.headers.get("sec-fetch-site"), request.headers.get("origin")
    host = request.headers.get("host", "").lower()
    same_host = origin is None or origin.lower().partition("://")[2] == host
    if not (same_host if site is None else site in ("same-origin", "none")):
        raise ApiError(
            "foreign_origin", "a session works only from the hub's own pages; elsewhere use an API key"
        )


def session_ended() -> ApiError:
    return HubError("invalid_session", "the session has ended; sign in again")
