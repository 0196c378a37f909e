"""Gives a sandbox the account `user`, when a request first needs it."""

import asyncio
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import Any, NamedTuple

from traforetto import AsyncExec, AsyncSandbox, Output, errors

_SCRIPT = re.sub(r"(?m)^ *(# .*\n)?", "", Path(__file__).with_name("account.sh").read_text())
_SECONDS = 60
_ANSWER_BYTES = 1000


class UsersAccount(NamedTuple):
    home: str
    is_usual: bool  # it has the id that commands have anyway, so they need not switch to it


class Started(NamedTuple):
    running: AsyncExec
    outputs: AsyncGenerator[Output, None]


_EXPECTED = UsersAccount("/home/user", True)
_ALONE = 'eval "$0"; tf_account; echo "$tf_said"'
_THEN_BASH = f"""eval "$0"; tf_account 2>/dev/null
[ "$tf_said" = "usual {_EXPECTED.home}" ] && [ -x /bin/bash ] && cd {_EXPECTED.home} && echo && exec "$@"
echo "- $tf_said"
"""


async def add_account(box: AsyncSandbox) -> UsersAccount | None:
    """None if the guest cannot have it."""
    if _is_unisolated(box):
        return None
    words = ["/bin/sh", "-c", _ALONE, _SCRIPT]
    return _parse((await box.run(words, timeout_seconds=_SECONDS, max_output_bytes=_ANSWER_BYTES)).stdout)


class AccountMaker:
    """One script at a time changes the guest's accounts."""

    def __init__(self, box: AsyncSandbox, as_owner: Callable[[], Awaitable[AsyncSandbox]]) -> None:
        self._known = False
        self._account: UsersAccount | None = None
        self._box = box
        self._as_owner = as_owner
        self._turn = asyncio.Lock()

    async def made(self) -> UsersAccount | None:
        async with self._turn:
            if not self._known:
                try:
                    self._account = await add_account(self._box)
                except errors.ForbiddenError:  # the key may not run commands of its own
                    self._account = await add_account(await self._as_owner())
                self._known = True
        return self._account

    async def make_and_start(
        self, words: Sequence[str], env: Mapping[str, str], **options: Any
    ) -> Started | None:
        """Makes it and runs bash in its home, in one exec. None if the command has not run."""
        async with self._turn:
            if self._known or words[0] != "/bin/bash" or "PATH" in env or _is_unisolated(self._box):
                return None
            env = {"HOME": _EXPECTED.home, "USER": "user", "LOGNAME": "user", **env}
            running = await self._box.exec(["/bin/sh", "-c", _THEN_BASH, _SCRIPT, *words], env=env, **options)
            outputs, said = running.stream(), b""
            async for output in outputs:
                said += output.data if output.stream == "stdout" else b""
                if said.startswith(b"\n"):
                    self._account, self._known = _EXPECTED, True
                    return Started(running, _after(Output("stdout", said[1:], ""), outputs))
                said = said[:_ANSWER_BYTES]
            if said.startswith(b"- "):
                self._account, self._known = _parse(said[2:].decode(errors="replace")), True
            return None


def _is_unisolated(box: AsyncSandbox) -> bool:
    """Its /etc is the worker's own."""
    return box.info.virtualization == "process"


def _parse(said: str) -> UsersAccount | None:
    kind, _, home = said.strip().partition(" ")
    return UsersAccount(home, kind == "usual") if home.startswith("/") else None


async def _after(first: Output, rest: AsyncGenerator[Output, None]) -> AsyncGenerator[Output, None]:
    async with aclosing(rest):
        yield first
        async for output in rest:
            yield output
