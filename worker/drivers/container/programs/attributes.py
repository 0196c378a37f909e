"""Decides which extended attributes are copied with a guest's files, and translates the user ids in them."""

import struct
from collections.abc import Callable

from traforetto.worker.drivers.container.ids import Scheme

IN_TAR = "SCHILY.xattr."
CAPABILITIES = "security.capability"
_ACL = "system.posix_acl_"
_ACL_ENTRY = struct.Struct("<HHI")
_NAMED_USER, _NAMED_GROUP = 2, 8
_PLAIN_CAPABILITIES, _NAMESPACED_CAPABILITIES = 2, 3  # revisions of the attribute


def is_own(name: str) -> bool:
    """Whether an attribute belongs to the file: it is not the host's, nor a mark that would steer an overlay."""
    return name.startswith(("user.", _ACL, CAPABILITIES)) and not name.startswith("user.overlay.")


def overlay_mark(scheme: Scheme, kind: str) -> str:
    return f"{'trusted' if scheme == 'own' else 'user'}.overlay.{kind}"


def with_ids(name: str, value: bytes, convert: Callable[[int], int], root: int) -> bytes:
    """Convert the ids in an ACL or a file capability. `root` is the converted id of the namespace's root."""
    if name == CAPABILITIES and len(value) >= 20:
        revision = _NAMESPACED_CAPABILITIES if root else _PLAIN_CAPABILITIES
        return value[:3] + bytes([revision]) + value[4:20] + (struct.pack("<I", root) if root else b"")
    if name.startswith(_ACL):
        return value[:4] + b"".join(
            _ACL_ENTRY.pack(tag, rights, convert(who) if tag in (_NAMED_USER, _NAMED_GROUP) else who)
            for tag, rights, who in _ACL_ENTRY.iter_unpack(value[4:])
        )
    return value
