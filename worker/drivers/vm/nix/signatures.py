"""Checks that a trusted key has signed each store path of a Nix image.

Nix's own checks pass any content-addressed path, which anybody can make, and any that the store has already.
"""

import base64
from collections.abc import Collection
from contextlib import suppress
from typing import Annotated

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from pydantic import BaseModel, Field

from traforetto.common.api.fields import Matching
from traforetto.common.api.nix import STORE_PATH

_BASE32 = "0123456789abcdfghijklmnpqrsvwxyz"

_StorePath = Annotated[str, Matching(STORE_PATH.pattern, "must be a store path")]


class PathInfo(BaseModel):
    """An entry of `nix path-info --json`."""

    path: _StorePath
    nar_hash: str = Field(alias="narHash")
    nar_size: int = Field(alias="narSize")
    references: list[_StorePath]
    signatures: list[str] = []

    @property
    def fingerprint(self) -> bytes:
        """The text that a signature covers."""
        references = ",".join(sorted(self.references))
        return f"1;{self.path};{_in_base32(self.nar_hash)};{self.nar_size};{references}".encode()

    def signed_by(self, keys: Collection[str]) -> bool:
        for signer, _, signature in (text.partition(":") for text in self.signatures):
            for name, _, key in (text.partition(":") for text in keys):
                with suppress(InvalidSignature, ValueError):
                    if name == signer:
                        public = Ed25519PublicKey.from_public_bytes(base64.b64decode(key))
                        public.verify(base64.b64decode(signature), self.fingerprint)
                        return True
        return False


def _in_base32(nar_hash: str) -> str:
    if not nar_hash.startswith("sha256-"):
        return nar_hash
    number = int.from_bytes(base64.b64decode(nar_hash.removeprefix("sha256-")), "little")
    return "sha256:" + "".join(_BASE32[number >> 5 * position & 31] for position in reversed(range(52)))
