"""A create's `prepare` command, which runs while the create's answer is on its way."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from traforetto.common.errors import ApiError
from traforetto.worker.guest_io import shell
from traforetto.worker.guest_io.link import Link

_SECONDS = 30


async def prepare(link: Link, command: str | Sequence[str], env: Mapping[str, str]) -> bool:
    """Whether it exited with 0 in time. A warm guest's waiting shell runs it, and then waits on."""
    inner = f"refuse() {{ exit 127; }}\n{shell.command_script(command, env, None, in_place=True)}"
    script = (
        f"( {shell.PRELUDE}\n{inner}\n) </dev/null >/dev/null 2>&1; printf '\\000traforetto %s\\000' $?\n"
    )
    channel, link.waiting_shell = link.waiting_shell, None
    try:
        with suppress(ApiError):
            async with link.answering_within(_SECONDS):
                if channel is None or not channel.held_open:
                    channel = await link.start("exec /bin/sh -s")
                await channel.write(script.encode())
                said = await shell.first_word(channel, None)
                link.waiting_shell, channel = channel, None
                return said.word == "0"
        return False
    finally:
        if channel is not None:
            channel.close()
