"""Running POSIX shell scripts in a guest, with callers' text kept as text.

A script first says one word, on standard output between NULs: that it is going ahead, or why it is not.
"""

from collections.abc import Mapping, Sequence
from shlex import quote
from typing import NamedTuple

from traforetto.common import limits
from traforetto.common.errors import ApiError
from traforetto.common.frames import Stream
from traforetto.worker.guest_io.channel import Channel, guest_unreachable
from traforetto.worker.guest_io.link import Link

START_SECONDS = 30
_MARK = b"\0traforetto "
_PRELUDE = r"""say() { printf '\000traforetto %s\000' "$*"; }; refuse() { say "$@"; exit 0; }"""
_PREAMBLE_BYTES = limits.MIB
ARGUMENT_BYTES = 96 * limits.KIB  # Linux allows 128 KiB


class Started(NamedTuple):
    channel: Channel
    word: str
    detail: str


class Finished(NamedTuple):
    code: int
    stdout: bytes
    stderr: bytes

    @property
    def complaint(self) -> str:
        return self.stderr[-500:].decode(errors="replace").strip()


def path_word(path: str) -> str:
    """A path as one shell word that no tool can take for an option."""
    if path == "~" or path.startswith("~/"):
        return '"$HOME"' + (quote(path[1:]) if path[1:] else "")
    return quote(path if path.startswith("/") else f"./{path}")


def command_script(
    command: str | Sequence[str], env: Mapping[str, str], workdir: str | None, launcher: str = "{}"
) -> str:
    """Says `ok` and its session's id, then becomes the command. `launcher` can wrap that last step."""
    lines = []
    if workdir is not None:
        lines.append(f"cd {path_word(workdir)} 2>/dev/null || refuse workdir")
    if env:
        lines.append("export " + " ".join(f"{name}={quote(value)}" for name, value in env.items()))
    if not isinstance(command, str):
        lines.append(f"command -v -- {quote(command[0])} >/dev/null || refuse program")
        # All words at one stroke, as there may be very many. None holds a NUL.
        run = "exec '" + "\0".join(command).replace("'", "'\\''").replace("\0", "' '") + "'"
    elif len(command.encode()) > ARGUMENT_BYTES:
        run = f"set --; eval {quote(command)}"
    else:
        run = f"exec /bin/sh -c {quote(command)} sh"
    return "\n".join([*lines, 'say ok "${1:-$$}"', launcher.replace("{}", run, 1)])


async def start_command(
    link: Link,
    script: str,
    command: str | Sequence[str],
    workdir: str | None,
    user: str | None = None,
    terminal: tuple[int, int] | None = None,
    seconds: float = START_SECONDS,
) -> tuple[Channel, int]:
    """Start a `command_script`, and give its channel and its session's id."""
    channel, word, detail = await start_script(link, script, user, terminal, seconds)
    # The guest chose this number. Below 2 it would mean every process to `kill`.
    if word == "ok" and detail.isascii() and detail.isdigit() and len(detail) < 10 and int(detail) > 1:
        return channel, int(detail)
    channel.close()
    if word == "workdir":
        raise ApiError("invalid_workdir", f"workdir: {workdir!r} is not a folder that the guest can enter")
    if word == "program":
        raise ApiError("command_not_found", f"command: the guest has no program {command[0][:200]!r}")
    raise guest_unreachable("the guest's shell gave an answer that makes no sense")


async def keep_shell_waiting(link: Link) -> None:
    """Spares a warm guest's first script the start of a session. Later ones must see what came before them."""
    async with link.answering_within(START_SECONDS):
        link.waiting_shell = await link.start("exec /bin/sh -s")


async def start_script(
    link: Link,
    script: str,
    user: str | None = None,
    terminal: tuple[int, int] | None = None,
    seconds: float = START_SECONDS,
) -> Started:
    script = f"{_PRELUDE}\n{script}"
    line, piped = _command_line(link, script[: ARGUMENT_BYTES + 1], user), b""
    if len(line.encode()) > ARGUMENT_BYTES:
        piped = script.encode()
        if terminal or len(piped) > 5 * limits.COMMAND_BYTES:
            raise ApiError("command_too_large", "the command and env are too large; upload a script")
        # Nothing else is sent until the script has spoken, so `head` cannot read too far.
        line = _command_line(link, f'eval "$(head -c {len(piped)})"', user)
    channel, link.waiting_shell = link.waiting_shell, None
    if channel is not None and (piped or user or terminal or not channel.held_open):
        channel.close()
        channel = None
    elif channel is not None:
        # In braces, the shell reads all of it before it runs any.
        piped = f"{{ {script}\n}}; exit\n".encode()
    async with link.answering_within(seconds):
        channel = channel or await link.start(line, terminal)
        try:
            await channel.write(piped)
            return await _first_word(channel, user)
        except BaseException:
            channel.close()
            raise


async def finish(link: Link, channel: Channel, keep_bytes: int = 64 * limits.KIB) -> Finished:
    """Wait for the command, keeping the end of each stream."""
    kept: dict[Stream, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    try:
        channel.end_input()
        while chunk := await channel.read():
            kept[chunk[0]] += chunk[1]
            del kept[chunk[0]][:-keep_bytes]
    except BaseException:
        channel.close()
        raise
    link.retire(channel)
    if channel.outcome is None:
        raise guest_unreachable("the connection to the guest was lost")
    return Finished(channel.outcome.code, bytes(kept["stdout"]), bytes(kept["stderr"]))


async def run_script(link: Link, script: str, seconds: float, user: str | None = None) -> Finished:
    async with link.answering_within(seconds):
        started = await start_script(link, f"say ok\n{script}", user, seconds=seconds)
        return await finish(link, started.channel)


def _command_line(link: Link, script: str, user: str | None) -> str:
    # OpenSSH hands the line to the user's login shell, which may not be `sh`.
    if user is None:
        return script if link.traits.builtin_server else f"exec /bin/sh -c {quote(script)}"
    whoami, account = ("id -u", f"#{user}") if user.isdigit() else ("id -un", user)
    return (
        f'set -- /bin/sh -c {quote(script)} sh "$$"; [ "$({whoami})" != {quote(user)} ] || exec "$@"; '
        f'exec sudo -n -H -u {quote(account)} -- "$@"'
    )


async def _first_word(channel: Channel, user: str | None) -> Started:
    """Output before the word comes from the login shell's start-up files, and is dropped."""
    stdout = stderr = b""
    while len(stdout) + len(stderr) < _PREAMBLE_BYTES and (chunk := await channel.read()):
        if chunk[0] == "stderr":
            stderr += chunk[1]
            continue
        stdout += chunk[1]
        said, ended, rest = stdout.partition(_MARK)[2].partition(b"\0")
        if ended:
            channel.unread([("stdout", rest), ("stderr", stderr)])
            word, _, detail = said.decode(errors="replace").partition(" ")
            return Started(channel, word, detail)
    complaint = (stderr or stdout)[-300:].decode(errors="replace").strip()
    if channel.outcome is None:
        raise guest_unreachable("the connection to the guest was lost")
    if user is not None:
        raise ApiError("invalid_user", f"user: cannot act as {user!r}, which takes sudo: {complaint}")
    raise ApiError("command_not_started", f"the guest's shell did not start: {complaint}")
