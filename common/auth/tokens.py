"""Mints and verifies the JWTs that clients and workers send."""

import base64
import hashlib
import hmac
import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from traforetto.common.api.errors import ApiError
from traforetto.common.auth.callers import Caller, token_holder

CLOCK_SKEW_SECONDS = 30
_REQUIRED_CLAIMS = ["client_id", "iss", "aud", "exp", "iat", "jti"]
_HEADER = base64.urlsafe_b64encode(b'{"alg":"HS256","typ":"JWT"}')
_MAX_LIFE_SECONDS = 100 * 365 * 86400


@dataclass(frozen=True, slots=True)
class Claims:
    caller: Caller
    token_id: bytes
    expires_at: float
    reusable: bool


def mint_token(
    secret: bytes, issuer: str, audience: str, client_id: str, ttl_seconds: float, **extra: Any
) -> str:
    """Sign a JWT. PyJWT is not used here: it loads slowly, and a client would need it for nothing else."""
    now = int(time.time())
    claims = {
        "client_id": client_id,
        "iss": issuer,
        "aud": audience,
        "iat": now,
        "exp": now + int(ttl_seconds),
        "jti": os.urandom(16).hex(),
    }
    claims |= {name: value for name, value in extra.items() if value or value == []}
    signed = _HEADER + b"." + _encoded(json.dumps(claims, separators=(",", ":")).encode())
    return (signed + b"." + _encoded(hmac.digest(secret, signed, "sha256"))).decode()


def verify_token(token: str, secrets: Sequence[bytes], issuer: str, audience: str) -> Claims:
    claims = _decode(token, secrets, issuer, audience)
    client_id, jti, expires_at = claims["client_id"], claims["jti"], claims["exp"]
    only_sandbox = claims.get("sandbox_id")
    if not isinstance(client_id, str) or not 0 < len(client_id) <= 256 or not client_id.isprintable():
        raise _invalid("its client_id must be 1 to 256 printable characters")
    if not isinstance(jti, str) or not jti:
        raise _invalid("its jti must be a string that is unique to the token")
    if not isinstance(only_sandbox, str | None):
        raise _invalid("its sandbox_id must be a string")
    now = time.time()
    if not isinstance(expires_at, int | float) or not expires_at < now + _MAX_LIFE_SECONDS:
        raise _invalid("its exp must be a time in seconds since 1970")
    if expires_at <= now:
        raise _expired()
    token_id = hashlib.blake2b(f"{client_id}\0{jti}".encode(errors="surrogatepass"), digest_size=16).digest()
    caller = token_holder(client_id, claims.get("admin") is True, only_sandbox)
    if (scopes := claims.get("scopes")) is not None:
        if not isinstance(scopes, list) or not all(isinstance(name, str) for name in scopes):
            raise _invalid("its scopes must be a list of strings")
        caller = caller.narrowed_to(scopes)
    return Claims(caller, token_id, expires_at, claims.get("reusable") is True)


def _encoded(data: bytes) -> bytes:
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def _decode(token: str, secrets: Sequence[bytes], issuer: str, audience: str) -> dict[str, Any]:
    import jwt

    for secret in secrets:
        try:
            return jwt.decode(
                token,
                secret,
                algorithms=["HS256"],
                issuer=issuer,
                audience=audience,
                leeway=CLOCK_SKEW_SECONDS,
                options={"require": _REQUIRED_CLAIMS},
            )
        except jwt.InvalidSignatureError:
            continue
        except jwt.ExpiredSignatureError:
            raise _expired() from None
        except (jwt.MissingRequiredClaimError, jwt.InvalidAudienceError, jwt.InvalidIssuerError) as error:
            raise _invalid(str(error)) from None
        except jwt.ImmatureSignatureError:
            raise _invalid("it was issued in the future; check the issuer's clock") from None
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError):
            raise _invalid("it is not a well-formed HS256 JWT") from None
    raise _invalid("its signature does not match this service's secret")


def _invalid(reason: str) -> ApiError:
    return ApiError("invalid_token", f"the token was refused: {reason}")


def _expired() -> ApiError:
    return ApiError("token_expired", "the token has expired; get a new one")
