"""Describes files as E2B's API does, with the metadata that E2B keeps in extended attributes."""

import asyncio
import json
import posixpath
import stat
from contextlib import suppress
from typing import Any

from traforetto import errors
from traforetto.common.api import limits, models
from traforetto.hub.e2b.errors import E2bError, checked
from traforetto.hub.e2b.guest import GuestUser
from traforetto.hub.e2b.web import iso_time

Entry = dict[str, Any]
_TYPES = {"directory": "FILE_TYPE_DIRECTORY", "symlink": "FILE_TYPE_SYMLINK"}
_LINKS_AT_ONCE = 8
_PYTHON = ["python3", "-I", "-S", "-c"]
_NO_PYTHON = (126, 127)  # from a wrapper whose interpreter is missing
_READ_METADATA = """import json, os, sys
found = {}
for path in json.load(sys.stdin):
    try:
        for name in os.listxattr(path):
            if name.startswith("user.e2b."):
                found.setdefault(path, {})[name[9:]] = os.getxattr(path, name).decode(errors="replace")
    except OSError:
        pass
print(json.dumps(found))"""
_WRITE_METADATA = """import json, os, sys
path, metadata = json.load(sys.stdin)
for name, value in metadata.items():
    os.setxattr(path, "user.e2b." + name, value.encode())"""


async def described(guest: GuestUser, info: models.FileInfo) -> Entry:
    return (await _with_metadata(guest, [_entry(info)]))[0]


async def listed(guest: GuestUser, path: str, depth: int) -> list[Entry]:
    files = guest.box.files
    if not path.startswith("/"):
        path = (await files.stat(path, user=guest.user)).path
    found = await guest.or_as_root(lambda user: files.list(path, depth=depth, user=user))
    infos = [models.FileInfo(**vars(one), path=posixpath.join(path, one.name)) for one in found]
    links = (number for number, info in enumerate(infos) if info.type == "symlink")

    async def follow_links() -> None:
        for number in links:
            with suppress(errors.FileError):
                infos[number] = await files.stat(infos[number].path, user=guest.user)

    await asyncio.gather(*(follow_links() for _ in range(_LINKS_AT_ONCE)))
    return await _with_metadata(guest, await asyncio.to_thread(list, map(_entry, infos)))


async def set_metadata(guest: GuestUser, path: str, metadata: dict[str, str]) -> None:
    words, given = [*_PYTHON, _WRITE_METADATA], json.dumps([path, metadata])
    done = await guest.box.run(words, stdin=given, user=guest.user, max_output_bytes=1000)
    if done.exit_code != 0:
        last_line = done.stderr.strip().rpartition("\n")[2]
        raise E2bError(400, f"the file's metadata cannot be set: {last_line}")


async def _with_metadata(guest: GuestUser, entries: list[Entry]) -> list[Entry]:
    """Add each entry's metadata. With no Python in the guest, or no right to run it, there is none."""
    paths = json.dumps([entry["path"] for entry in entries])
    with suppress(errors.CommandNotFoundError, errors.ForbiddenError, ValueError, AttributeError):
        words = [*_PYTHON, _READ_METADATA]
        done = await guest.box.run(words, stdin=paths, user=guest.user, max_output_bytes=4 * limits.MIB)
        if done.exit_code in _NO_PYTHON:
            return entries
        found = json.loads(checked(done, "read the files' metadata").stdout)
        for entry in entries:
            entry["metadata"] = found.get(entry["path"], {})
    return entries


def _entry(info: models.FileInfo) -> Entry:
    mode = int(info.mode, 8)
    entry: Entry = {
        "name": posixpath.basename(info.path) or "/",
        "path": info.path,
        "type": _TYPES.get(info.target_type or info.type, "FILE_TYPE_FILE"),
        "size": str(info.size),
        "mode": mode & 0o777,
        "permissions": {"directory": "d", "symlink": "L"}.get(info.type, "-") + stat.filemode(mode)[1:],
        "owner": info.owner,
        "group": info.group,
        "modifiedTime": iso_time(info.modified_at),
    }
    if info.type == "symlink":
        target = posixpath.join(posixpath.dirname(info.path), info.link_target or "")
        entry |= {"isSymlink": True, "symlinkTarget": posixpath.normpath(target)}
    return entry
