"""Looks up a guest's users, to run commands as them. It parses /etc itself, as libc would load the guest's modules."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from traforetto.worker.host import syscalls as linux
from traforetto.worker.host.as_owner import GUEST_IDS

_TABLES = ("/etc/passwd", "/etc/group")
_TABLE_BYTES = 4 * 1024 * 1024
_MAX_GROUPS = 1024


class GuestAccount(NamedTuple):
    name: str
    uid: int
    gid: int
    groups: list[int]
    home: str

    @property
    def environment(self) -> dict[str, str]:
        return {"HOME": self.home, "USER": self.name, "LOGNAME": self.name}


class GuestAccounts:
    def __init__(self, usual_uid: int) -> None:
        self._usual_uid = usual_uid
        self._usual: tuple[object, GuestAccount] | None = None

    @property
    def usual(self) -> GuestAccount:
        """The guest's default account, with the groups that it has now."""
        stamp = []
        for path in _TABLES:
            with suppress(OSError):
                metadata = os.stat(path)
                stamp.append((metadata.st_ino, metadata.st_mtime_ns, metadata.st_size))
        if self._usual is None or self._usual[0] != stamp:
            account = self.named(str(self._usual_uid))
            assert account is not None
            self._usual = stamp, account
        return self._usual[1]

    def named(self, wanted: str) -> GuestAccount | None:
        """Find an account by name or number, perhaps with `:GROUP`. A number, and `root`, need no entry."""
        user, _, group = wanted.partition(":")
        if (account := self._user(user)) is None or not group:
            return account
        gids = (_id_in(row[2]) for row in _rows(_TABLES[1], 3) if row[0] == group)
        gid = next(gids, 0 if group == "root" else _id_in(group))
        return None if gid is None else account._replace(gid=gid, groups=[gid])

    def _user(self, wanted: str) -> GuestAccount | None:
        number = 0 if wanted == "root" else _id_in(wanted)
        for name, _, uid_text, gid_text, _, home, *_ in _rows(_TABLES[0], 6):
            uid, gid = _id_in(uid_text), _id_in(gid_text)
            if uid is not None and gid is not None and (name == wanted or uid == number):
                joined = (_id_in(row[2]) for row in _rows(_TABLES[1], 4) if name in row[3].split(","))
                groups = {gid, *(group for group in joined if group is not None)}
                return GuestAccount(name, uid, gid, sorted(groups)[:_MAX_GROUPS], home)
        if number is None:
            return None
        return GuestAccount(wanted, number, number, [number], "/" if number else "/root")


@contextmanager
def acting_as(account: GuestAccount | None) -> Iterator[None]:
    """Take an account's ids while the block starts a child. Changing ids in the child would rule out vfork."""
    if account is None:
        yield
        return
    try:
        os.setgroups(account.groups)
        os.setresgid(account.gid, account.gid, account.gid)
        os.setresuid(account.uid, account.uid, 0)
        yield
    finally:
        os.setresuid(0, 0, 0)
        os.setresgid(0, 0, 0)
        linux.prctl(linux.PR_SET_DUMPABLE, 0)  # a change of ids sets it to the host's fs.suid_dumpable


def _id_in(text: str) -> int | None:
    is_number = text.isascii() and text.isdigit() and len(text) < 6
    return int(text) if is_number and int(text) < GUEST_IDS else None


def _rows(path: str, min_fields: int) -> list[list[str]]:
    text = b""
    with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
        if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            text = file.read(min(os.fstat(file.fileno()).st_size, _TABLE_BYTES))
    rows = (line.split(":") for line in os.fsdecode(text.replace(b"\0", b"")).split("\n"))
    return [row for row in rows if len(row) >= min_fields]
