"""E2B's form of a sandbox's id, which fits a DNS label, and the tokens that stand for an API key towards one thing."""

import base64
import hmac
import re
from typing import Literal

from traforetto.common.api.ids import SANDBOX_ID_PATTERN
from traforetto.hub.e2b.errors import E2bError
from traforetto.hub.keys import KeyHolder, Keys

ID_PATTERN = r"[a-z2-7]{26}[0-7][0-9a-hjkmnp-tv-z]{25}"
PORT_HOST = re.compile(rf"([0-9]{{1,5}})-({ID_PATTERN})\.")
Purpose = Literal["access", "traffic", "volume", "upload"]


def e2b_id(sandbox_id: str) -> str:
    _, worker, ulid = sandbox_id.split("_")
    return (base64.b32encode(bytes.fromhex(worker)).decode()[:26] + ulid).lower()


def sandbox_id_in(text: str) -> str | None:
    """Traforetto's id of a sandbox, from either form of it."""
    if re.fullmatch(SANDBOX_ID_PATTERN, text):
        return text
    if not re.fullmatch(ID_PATTERN, text):
        return None
    return f"sbx_{base64.b32decode(text[:26].upper() + '======').hex()}_{text[26:].upper()}"


class AccessTokens:
    """Issues and checks tokens for one sandbox, volume or upload. None is stored, and each ends with its key."""

    def __init__(self, secret: bytes, keys: Keys) -> None:
        self._secret = hmac.digest(secret, b"e2b tokens", "sha256")
        self._keys = keys

    def issue(self, purpose: Purpose, key_id: str, subject: str) -> str:
        signed = f"{purpose}\0{key_id}\0{subject}".encode(errors="replace")
        return f"{key_id}.{hmac.digest(self._secret, signed, 'sha256')[:20].hex()}"

    async def holder(self, purpose: Purpose, token: str | None, subject: str) -> KeyHolder:
        key_id = (token or "").partition(".")[0]
        wanted = self.issue(purpose, key_id, subject)
        if not hmac.compare_digest((token or "").encode(errors="replace"), wanted.encode(errors="replace")):
            raise E2bError(401, f"the {purpose} token is missing or wrong")
        return await self._keys.holder_by_id(key_id)
