"""Runs commands and resolves paths in a sandbox as E2B does: as the account `user`, starting from its home."""

import asyncio
import posixpath
import shlex
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from traforetto import AsyncExec, AsyncSandbox, errors
from traforetto.hub.e2b.accounts import AccountMaker, UsersAccount
from traforetto.hub.e2b.errors import E2bError, checked
from traforetto.hub.e2b.store import TemplateSetup

T = TypeVar("T")
BASH = ["/bin/bash", "-l", "-c"]
_READY_SECONDS = 300


@dataclass(frozen=True)
class GuestUser:
    """One account in one sandbox. Where there is no account `user`, that name means the usual one."""

    box: AsyncSandbox
    setup: TemplateSetup
    users_account: UsersAccount | None
    name: str
    account_maker: AccountMaker | None = None  # while `users_account` is not known yet

    async def with_account(self) -> "GuestUser":
        if self.account_maker is None:
            return self
        return replace(self, users_account=await self.account_maker.made(), account_maker=None)

    @property
    def user(self) -> str | None:
        is_usual = self.users_account is None or self.users_account.is_usual
        return None if self.name == "user" and is_usual else self.name

    @property
    def home(self) -> str | None:
        if self.name == "user" and self.users_account is not None:
            return self.users_account.home
        return "/root" if self.name == "root" else None

    @property
    def workdir(self) -> str | None:
        return self.setup.workdir or self.home

    def path(self, given: str) -> str:
        if self.home and (given == "~" or given.startswith("~/")):
            return posixpath.normpath(self.home + given[1:])
        if given.startswith("/") or self.home is None:
            return posixpath.normpath(given)
        return posixpath.normpath(posixpath.join(self.home, given)) if given else self.workdir or self.home

    def options(self, env: Mapping[str, str] | None = None, workdir: str | None = None) -> dict[str, Any]:
        """The options of an exec. They set HOME, or under OpenSSH an account with the login's id has its home."""
        own = {"HOME": self.home, "USER": self.name, "LOGNAME": self.name} if self.home else {}
        directory = self.path(workdir) if workdir else self.workdir
        return {"user": self.user, "env": own | dict(env or {}), "workdir": directory}

    async def start(self, words: Sequence[str], **options: Any) -> AsyncExec:
        try:
            return await self.box.exec(words, **options)
        except errors.CommandNotFoundError:
            if words[0] != BASH[0]:
                raise
        return await self.box.exec(["/bin/sh", *words[1:]], **options)

    async def or_as_root(self, act: Callable[[str | None], Awaitable[T]]) -> T:
        """Act as this account, or as root if that is denied: E2B's agent is root, so no file is closed to it."""
        try:
            return await act(self.user)
        except errors.PathPermissionError as denied:
            try:
                return await act("root")
            except errors.InvalidRequestError:
                raise denied from None

    async def give(self, path: str) -> None:
        """Make this account the owner of a file that root has made."""
        doing = f"give {path} to {self.name}"
        ids = checked(await self.box.run("id -u && id -g", user=self.user, workdir="/"), doing).stdout.split()
        chown = ["chown", "-h", "--", ":".join(ids), path]
        checked(await self.box.run(chown, user="root", workdir="/"), doing)

    async def run_start_command(self, env: Mapping[str, str] | None = None) -> None:
        """Run the template's start and ready commands. A snapshot has no memory, so they run after each boot."""
        if self.setup.start_cmd:
            # The log is opened in the foreground, where a failure shows.
            line = f"{{ ({self.setup.start_cmd}\n) & }} </dev/null >/tmp/start-command.log 2>&1"
            starting = await self.start([*BASH, line], **self.options(env))
            checked(await starting.wait(), "run the template's start command")
        if self.setup.ready_cmd:
            line = f'until "$0" -c {shlex.quote(self.setup.ready_cmd)} >/dev/null 2>&1; do sleep 0.1; done'
            waiting = await self.start([*BASH, line], timeout_seconds=_READY_SECONDS, **self.options(env))
            try:
                if (await waiting.wait()).exit_code != 0:
                    raise E2bError(400, f"the template's ready command did not succeed in {_READY_SECONDS} s")
            except asyncio.CancelledError:
                await waiting.kill()
                raise
