"""Gives a sandbox the Unix account `user` that E2B's programs expect: at its create, or when a request first needs it.

The create's `prepare` does it while the guest is idle anyway. An exec of its own costs a third of a warm start, and
an image of its own would split the warm pool.
"""

import asyncio
import re
import shlex
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from traforetto import AsyncExec, AsyncSandbox, errors
from traforetto.hub.e2b.errors import checked

_SCRIPT = re.sub(r"(?m)^ *(# .*\n)?", "", Path(__file__).with_name("account.sh").read_text())
_SECONDS = 60
_OUTPUT_BYTES = 1000


class UsersAccount(NamedTuple):
    home: str
    is_usual: bool  # it has the id that commands have anyway, so they need not switch to it


EXPECTED = UsersAccount("/home/user", True)
_MAKE = f'tf_script={shlex.quote(_SCRIPT)}; eval "$tf_script"; tf_account'
PREPARE = f'{_MAKE}; [ "$tf_said" = "usual {EXPECTED.home}" ]'


async def add_account(box: AsyncSandbox) -> UsersAccount | None:
    """Add the account, or return None if the guest can never have it. After an error it can be called again."""
    if box.info.virtualization == "process":  # its /etc is the worker's own
        return None
    words = ["/bin/sh", "-c", f'{_MAKE}; echo "$tf_said"; [ "$tf_said" != failed ]']
    done = await box.run(words, timeout_seconds=_SECONDS, max_output_bytes=_OUTPUT_BYTES)
    kind, _, home = checked(done, "add the account `user`").stdout.strip().partition(" ")
    return UsersAccount(home, kind == "usual") if home.startswith("/") else None


class AccountMaker:
    """Adds the account to one sandbox, with one script at a time, and remembers the result."""

    def __init__(self, box: AsyncSandbox, as_owner: Callable[[], Awaitable[AsyncSandbox]]) -> None:
        self._known = False
        self._account: UsersAccount | None = None
        self.box = box
        self._as_owner = as_owner
        self._lock = asyncio.Lock()

    async def made(self) -> UsersAccount | None:
        async with self._lock:
            if not self._known:
                try:
                    self._account = await add_account(self.box)
                except errors.ForbiddenError:  # the key may not run commands of its own
                    self._account = await add_account(await self._as_owner())
                self._known = True
        return self._account

    async def if_as_expected(self, start: Callable[[], Awaitable[AsyncExec]]) -> AsyncExec | None:
        """Start a command that counts on `PREPARE`, which spares a request. Return None if nothing has run."""
        if self._known:
            return None
        try:
            running = await start()
        except errors.TraforettoError as error:
            if error.code != "not_prepared":
                raise
            return None
        self._account, self._known = EXPECTED, True
        return running
