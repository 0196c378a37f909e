"""Ids of sandboxes, workers and the rest. A sandbox's id names its worker, so routing needs no table."""

import hashlib
import os
import re

from ulid import ULID

from traforetto.common.api.errors import ApiError

SANDBOX_ID_PATTERN = r"sbx_([0-9a-f]{32})_[0-7][0-9A-HJKMNP-TV-Z]{25}"
OWNER_TAG_PREFIX = "traforetto."  # such tags say who looks after a sandbox, so a fork does not inherit them
_SANDBOX_ID = re.compile(SANDBOX_ID_PATTERN)


def worker_id_for(hostname: str) -> str:
    return hashlib.md5(hostname.lower().encode(), usedforsecurity=False).hexdigest()


def new_sandbox_id(worker_id: str) -> str:
    # ULIDs of one millisecond count up by one, and in development mode holding an id is access.
    unguessable = ULID.from_bytes(ULID().bytes[:6] + os.urandom(10))
    return f"sbx_{worker_id}_{unguessable}"


def new_id(prefix: str) -> str:
    return f"{prefix}_{ULID()}"


def worker_id_in(sandbox_id: str) -> str:
    match = _SANDBOX_ID.fullmatch(sandbox_id)
    if match is None:
        raise ApiError(
            "invalid_sandbox_id",
            "sandbox_id must look like sbx_<32 hex digits>_<ULID>; use the id that the create returned",
        )
    return match[1]
