"""The exec behind a file watch: prints a line of JSON for each change in a directory, from Linux's inotify."""

from __future__ import annotations

import ctypes
import errno
import json
import os
import re
import struct
import sys

_KINDS = {0x100: "create", 0x80: "create", 0x2: "write", 0x200: "remove", 0x40: "rename", 0x4: "chmod"}
_MOVED_AWAY, _NEW, _ITSELF_GONE, _OVERFLOW, _IGNORED = 0x40, 0x180, 0xC00, 0x4000, 0x8000
_ONLY_DIRECTORY, _NO_FOLLOW, _IS_DIRECTORY = 0x1000000, 0x2000000, 0x40000000
_WRITTEN = 0x2
_SKIPPED = (errno.ENOENT, errno.ENOTDIR, errno.EACCES)
# An upload goes to such a file, and is then renamed. It shows as its target being made and written.
_UPLOAD = re.compile(r"\.traforetto-[0-9a-f]{16}")
_HEAD = struct.Struct("iIII")


class InotifyWatch:
    def __init__(self, top: str, recursive: bool) -> None:
        self._libc = ctypes.CDLL(None, use_errno=True)
        self._top = top  # never entered, as its removal would then not be told
        self._recursive = recursive
        self._upload_moved = 0
        self._directories: dict[int, str] = {}
        self._descriptor = self._libc.inotify_init()
        if self._descriptor < 0:
            sys.exit(f"cannot watch: {os.strerror(ctypes.get_errno())}")
        self._add("", announce=False)

    def follow(self) -> None:
        while True:
            data, at = os.read(self._descriptor, 1 << 16), 0
            while at < len(data):
                watch, mask, cookie, size = _HEAD.unpack_from(data, at)
                at += _HEAD.size + size
                self._note(watch, mask, cookie, os.fsdecode(data[at - size : at].rstrip(b"\0")))
            sys.stdout.flush()

    def _note(self, watch: int, mask: int, cookie: int, name: str) -> None:
        if mask & _OVERFLOW:
            sys.exit("changes came faster than they were read, and some were lost")
        directory = self._directories.pop(watch, None) if mask & _IGNORED else self._directories.get(watch)
        if directory == "" and mask & _ITSELF_GONE:
            sys.exit()
        if directory is None or not name:
            return
        path = directory + name
        if _UPLOAD.fullmatch(name):
            self._upload_moved = cookie if mask & _MOVED_AWAY else self._upload_moved
            return
        if cookie and cookie == self._upload_moved:
            mask |= _WRITTEN
        for bit, kind in _KINDS.items():
            if mask & bit:
                _say(kind, path)
        if mask & _IS_DIRECTORY and mask & _MOVED_AWAY:
            for inner in [each for each, known in self._directories.items() if known.startswith(path + "/")]:
                self._libc.inotify_rm_watch(self._descriptor, inner)
                del self._directories[inner]
        elif mask & _IS_DIRECTORY and mask & _NEW and self._recursive:
            self._add(path + "/", announce=True)

    def _add(self, first: str, announce: bool) -> None:
        """Watch a directory. `announce` reports what is in it, which may have come before the watch did."""
        waiting = [first]
        while waiting:
            directory = waiting.pop()
            mask = sum(_KINDS) | _ITSELF_GONE | _ONLY_DIRECTORY | _NO_FOLLOW
            watch = self._libc.inotify_add_watch(
                self._descriptor, os.fsencode(self._top + "/" + (directory[:-1] or ".")), mask
            )
            if watch < 0:
                if ctypes.get_errno() == errno.ENOSPC:
                    sys.exit("cannot watch: there are more folders than fs.inotify.max_user_watches allows")
                if directory and ctypes.get_errno() in _SKIPPED:  # it has gone, or is closed to this user
                    continue
                sys.exit(f"cannot watch: {os.strerror(ctypes.get_errno())}")
            self._directories[watch] = directory
            try:
                entries = list(os.scandir(f"{self._top}/{directory}")) if self._recursive else []
            except OSError:
                continue
            for entry in entries:
                if announce:
                    _say("create", directory + entry.name)
                if entry.is_dir(follow_symlinks=False):
                    waiting.append(f"{directory}{entry.name}/")


def _say(kind: str, name: str) -> None:
    print(json.dumps({"type": kind, "name": os.fsencode(name).decode(errors="replace")}))


def main() -> None:
    if sys.platform != "linux":
        sys.exit("cannot watch: that takes a Linux guest")
    watch = InotifyWatch(sys.argv[1], sys.argv[2] == "recursive")
    print(json.dumps({"type": "ready", "name": ""}), flush=True)
    watch.follow()
