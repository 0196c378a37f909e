"""Authenticated encryption for what travels in a redirect's URL: handoffs, placement tickets and port grants."""

import base64
import hmac
import os
import struct
from collections.abc import Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from traforetto.common.api.errors import ApiError

HANDOFF_SECONDS = 60
_NONCE_BYTES = 12
_EXPIRY = struct.Struct("!d")


class Sealer:
    """Seals with the first secret and opens with any, so that a rotation loses nothing."""

    def __init__(self, secrets: Sequence[bytes], purpose: str) -> None:
        label = f"traforetto {purpose}".encode()
        self._ciphers = [AESGCM(hmac.digest(secret, label, "sha256")) for secret in secrets]

    def seal(self, plain: bytes, context: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._ciphers[0].encrypt(nonce, plain, context)
        return base64.urlsafe_b64encode(sealed).rstrip(b"=")

    def open(self, text: bytes, context: bytes) -> tuple[bytes, bytes] | None:
        """The plain bytes and the nonce, or None unless it was sealed for this very context."""
        try:
            sealed = base64.b64decode(text + b"=" * (-len(text) % 4), b"-_", validate=True)
        except ValueError:
            return None
        nonce = sealed[:_NONCE_BYTES]
        for cipher in self._ciphers:
            try:
                return cipher.decrypt(nonce, sealed[_NONCE_BYTES:], context), nonce
            except (InvalidTag, ValueError):
                continue
        return None


def fleet_sealer(secrets: Sequence[bytes], ticket_salt: str) -> Sealer:
    """The sealer for what the controller tells one worker. In development mode the salt alone is the key."""
    return Sealer(secrets or [b"development"], f"fleet {ticket_salt}")


class OpenedHandoff(NamedTuple):
    authorization: bytes
    use_id: bytes
    expires_at: float


class Handoff:
    """Carries an Authorization header through a redirect, which clients drop on the way."""

    def __init__(self, secrets: Sequence[bytes]) -> None:
        self._sealer = Sealer(secrets, "handoff")

    def append(
        self, authorization: bytes, worker_id: str, method: str, path: bytes, query: bytes, now: float
    ) -> bytes:
        """The query with a handoff that is good for this one request."""
        plain = _EXPIRY.pack(now + HANDOFF_SECONDS) + authorization
        sealed = self._sealer.seal(plain, _request_line(worker_id, method, path, query))
        return query + b"&handoff=" + sealed if query else b"handoff=" + sealed

    def open(
        self, sealed: bytes, worker_id: str, method: str, path: bytes, query: bytes, now: float
    ) -> OpenedHandoff:
        opened = self._sealer.open(sealed, _request_line(worker_id, method, path, query))
        if opened is None:
            raise ApiError(
                "invalid_handoff", "the handoff is not for this request; follow the Location unchanged"
            )
        plain, nonce = opened
        (expires_at,) = _EXPIRY.unpack_from(plain)
        if expires_at <= now:
            raise ApiError("invalid_handoff", "the handoff has expired; ask the controller again")
        return OpenedHandoff(plain[_EXPIRY.size :], nonce, expires_at)


def _request_line(worker_id: str, method: str, path: bytes, query: bytes) -> bytes:
    return b"%b %b %b?%b" % (worker_id.encode(), method.encode(), path, query)


def split_last_parameter(query: bytes, name: bytes) -> tuple[bytes, bytes | None]:
    """Take off a parameter that a redirect appended, leaving the caller's query byte for byte."""
    rest, _, last = query.rpartition(b"&")
    key, equals, value = last.partition(b"=")
    return (rest, value) if key == name and equals else (query, None)
