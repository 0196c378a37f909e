"""Builds and runs POSIX shell scripts in a guest, with callers' text safely quoted. Execs and files both use it.

A script first prints a status word, on standard output between NULs: `say ok` if it is going ahead, or `refuse WORD`.
A script also sets `env` and `workdir`, because OpenSSH ignores requests for those.
"""

import posixpath
import re
from collections.abc import Callable, Mapping, Sequence
from shlex import quote
from typing import NamedTuple

from traforetto.common.api import limits
from traforetto.common.api.errors import ApiError
from traforetto.common.api.frames import Stream
from traforetto.worker.agent.server.control import AS_USER, SWITCHED
from traforetto.worker.agent.server.messages import PlainCommand
from traforetto.worker.agent.signal_tree import signal_script
from traforetto.worker.exec.commands.supervisor import Attachment
from traforetto.worker.ssh.channel import WINDOW_BYTES, Channel, guest_unreachable
from traforetto.worker.ssh.pool import SshPool

START_SECONDS = 30
_SIGNAL_SECONDS = 10
MOST_PRIVILEGED = "(root)"  # as a user: root where that takes no sudo, and else the usual one
_ENV = "$([ -x /usr/bin/env ] && echo /usr/bin/env || echo /bin/env)"  # plain busybox has no /usr
_MARK = b"\0traforetto "
PRELUDE = r"""say() { printf '\000traforetto %s\000' "$*"; }; refuse() { say "$@"; exit 0; }"""
_PREAMBLE_BYTES = limits.MIB
ARGUMENT_BYTES = 96 * limits.KIB  # Linux allows 128 KiB
# Some shell holds each of these read-only, checks its value, or sets it anew.
_SHELLS_OWN = re.compile(
    r"BASH\w*|_|COMP_\w+|DIRSTACK|EPOCH\w+|E?UID|FUNCNAME|GROUPS|HISTCMD|IFS|LINENO|OPTERR|OPTIND|PIPESTATUS|"
    r"POSIXLY_CORRECT|PPID|S?RANDOM|SECONDS|SHELLOPTS|SHLVL"
)


class StartStatus(NamedTuple):
    word: str
    detail: str
    stdout_bytes: int  # up to its end


class ScriptResult(NamedTuple):
    code: int
    stdout: bytes
    stderr: bytes

    @property
    def error_text(self) -> str:
        return self.stderr[-500:].decode(errors="replace").strip()


def path_word(path: str) -> str:
    """Quote a path as one shell word that no tool can take for an option."""
    if path == "~" or path.startswith("~/"):
        return '"$HOME"' + (quote(path[1:]) if path[1:] else "")
    return quote(path if path.startswith("/") else f"./{path}")


def command_script(
    command: str | Sequence[str], env: Mapping[str, str], workdir: str | None, in_place: bool = False
) -> str:
    """Build a script that prints `ok` and its session's id, and then becomes the command.

    It has no variable that `env` could replace. With `in_place`, a string gets no shell of its own.
    """
    lines = []
    if workdir is not None:
        lines.append(f"cd {path_word(workdir)} 2>/dev/null || refuse workdir")
    settings = {name: f"{name}={quote(value)}" for name, value in env.items()}
    passed = [settings.pop(name) for name in env if _SHELLS_OWN.fullmatch(name)]
    if settings:
        lines.append(f"export {' '.join(settings.values())} 2>/dev/null")  # bash warns of an unknown locale
    become = " ".join(["exec", _ENV, *passed]) if passed else "exec"
    if not isinstance(command, str):
        lines.append(f"command -v -- {quote(command[0])} >/dev/null || refuse program")
        # All words at one stroke, as there may be very many. None holds a NUL.
        run = f"{become} '" + "\0".join(command).replace("'", "'\\''").replace("\0", "' '") + "'"
    elif in_place or len(command.encode()) > ARGUMENT_BYTES:
        tried = "".join(f"command export {setting} 2>/dev/null; " for setting in passed)
        run = f"set --; {tried}eval {quote(command)}"
    else:
        run = f"{become} /bin/sh -c {quote(command)} sh"
    return "\n".join([*lines, 'say ok "${1:-$$}"', run])


def plain_command(
    command: str | Sequence[str], env: Mapping[str, str], workdir: str | None
) -> PlainCommand | None:
    """Describe a command that needs only `env` and a directory, so the built-in server can spare it a shell."""
    if not isinstance(command, str) or command.startswith(("-", "+")):
        return None
    if workdir is not None and not (workdir.startswith("/") and posixpath.normpath(workdir) == workdir):
        return None
    if any(name.startswith("LD_") or name == "PWD" or _SHELLS_OWN.fullmatch(name) for name in env):
        return None
    return PlainCommand(command=command, env=dict(env), workdir=workdir)


def number_in(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 19 else None


def session_in(status: StartStatus) -> int | None:
    """Return the session's id in an `ok` status. The guest chose it, and below 2 `kill` would hit every process."""
    number = number_in(status.detail) if status.word == "ok" else None
    return number if number is not None and 1 < number < 2**31 else None


def start_error(word: str, command: str | Sequence[str], workdir: str | None) -> ApiError:
    if word == "workdir":
        return ApiError("invalid_workdir", f"workdir: {workdir!r} is not a folder that the guest can enter")
    if word == "program":
        return ApiError("command_not_found", f"command: the guest has no program {command[0][:200]!r}")
    return guest_unreachable("the guest's shell gave an answer that makes no sense")


async def start_command(
    ssh: SshPool,
    command: str | Sequence[str],
    env: Mapping[str, str],
    terminal: tuple[int, int] | None = None,
    user: str | None = None,
    workdir: str | None = None,
) -> tuple[Channel, int]:
    """Start an unsupervised command, which ends with its channel. Return that, and its session's id."""
    channel, status = await start_script(ssh, command_script(command, env, workdir), user, terminal)
    if (session := session_in(status)) is None:
        channel.close()
        raise start_error(status.word, command, workdir)
    return channel, session


async def keep_shell_waiting(ssh: SshPool) -> None:
    """Open a shell for a warm guest's first script. Later ones need a new one, to see what has changed."""
    async with ssh.responding_within(START_SECONDS):
        ssh.waiting_shell = await ssh.start("exec /bin/sh -s")


async def start_script(
    ssh: SshPool,
    script: str,
    user: str | None = None,
    terminal: tuple[int, int] | None = None,
    seconds: float = START_SECONDS,
    window_bytes: int = WINDOW_BYTES,
) -> tuple[Channel, StartStatus]:
    async with ssh.responding_within(seconds):
        channel = await send_script(ssh, script, user, terminal, window_bytes)
        with channel.closed_on_error():
            return channel, await read_status(channel, user)


async def send_script(
    ssh: SshPool,
    script: str,
    user: str | None,
    terminal: tuple[int, int] | None,
    window_bytes: int = WINDOW_BYTES,
    request: Callable[[int], str] | None = None,
) -> Channel:
    """Start a script in the waiting shell if that can run it, and else in a new session.

    `request` gives a request for the built-in server, from how many bytes of the session's input are scripts.
    """
    line, piped = line_for(ssh, script, user, terminal)
    shell = ssh.waiting_shell
    if piped or user or terminal or not (shell and shell.held_open and shell.window_bytes <= window_bytes):
        ssh.drop_waiting_shell()
    channel, ssh.waiting_shell = ssh.waiting_shell, None
    if channel is None:
        line = f"{request(len(piped))}\n{line}" if request else line
        channel = await ssh.start(line, terminal, window_bytes=window_bytes)
    else:
        # In braces, the shell reads all of it before it runs any.
        piped = f"{{ {PRELUDE}\n{script}\n}}; exit\n".encode()
        if request:
            channel.send_signal(request(channel.written_bytes + len(piped)))
    with channel.closed_on_error():
        await channel.write(piped)
    return channel


def line_for(
    ssh: SshPool, script: str, user: str | None, terminal: tuple[int, int] | None
) -> tuple[str, bytes]:
    """Return a command line for the login shell, and the input that has to follow if the script is too long."""
    script = f"{PRELUDE}\n{script}"
    line = _command_line(ssh, script[: ARGUMENT_BYTES + 1], user)
    if len(line.encode()) <= ARGUMENT_BYTES:
        return line, b""
    piped = script.encode()
    if terminal or len(piped) > 5 * limits.COMMAND_BYTES:
        raise ApiError("command_too_large", "the command and env are too large; upload a script")
    # Nothing else is sent until the script has spoken, so `head` cannot read too far. Half of one must not run.
    piped = b"{ %b\n}" % piped
    return _command_line(ssh, f'eval "$(head -c {len(piped)})"', user), piped


async def finish(ssh: SshPool, channel: Channel, keep_bytes: int = 64 * limits.KIB) -> ScriptResult:
    """Wait for a script to end, and return the last `keep_bytes` of each stream."""
    tails: dict[Stream, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}
    with channel.closed_on_error():
        channel.end_input()
        while chunk := await channel.read():
            tails[chunk[0]] += chunk[1]
            del tails[chunk[0]][:-keep_bytes]
    ssh.retire(channel)
    if channel.outcome is None:
        raise guest_unreachable("the connection to the guest was lost")
    return ScriptResult(channel.outcome.code, bytes(tails["stdout"]), bytes(tails["stderr"]))


async def run_script(ssh: SshPool, script: str, seconds: float, user: str | None = None) -> ScriptResult:
    async with ssh.responding_within(seconds):
        channel, _ = await start_script(ssh, f"say ok\n{script}", user, seconds=seconds)
        return await finish(ssh, channel)


async def signal_tree(ssh: SshPool, leader: int | None, name: str, mark: int | None = None) -> None:
    """Signal a command and all that it started. OpenSSH ignores signal requests for root, so a script does it."""
    await run_script(ssh, signal_script(leader, name, mark), _SIGNAL_SECONDS, MOST_PRIVILEGED)


def _command_line(ssh: SshPool, script: str, user: str | None) -> str:
    # OpenSSH hands the line to the user's login shell, which may not be `sh`.
    if user is None:
        return script if ssh.capabilities.builtin_server else f"exec /bin/sh -c {quote(script)}"
    if user == MOST_PRIVILEGED:
        return (f"{AS_USER}0\n" if ssh.capabilities.builtin_server else "") + _command_line(ssh, script, None)
    as_user = f"{AS_USER}{user}\n" if ssh.capabilities.builtin_server else ""
    user, _, group = user.partition(":")
    whoami, account = ("id -u", f"#{user}") if user.isdigit() else ("id -un", user)
    other_group = f'[ "$(id -g{"" if group.isdigit() else "n"})" != {quote(group)} ] || ' if group else ""
    in_group = f"-g {quote(f'#{group}' if group.isdigit() else group)} " if group else ""
    return (
        f'{as_user}set -- /bin/sh -c {quote(script)} sh "$$"; '
        f'[ "$0" != {SWITCHED} ] && {{ {other_group}[ "$({whoami})" != {quote(user)} ]; }} || exec "$@"; '
        f'exec sudo -n -H -u {quote(account)} {in_group}-- "$@"'
    )


async def read_status(channel: Channel | Attachment, user: str | None) -> StartStatus:
    """Read a script's status word. Output before it comes from the login's start-up files, and is dropped."""
    stdout = stderr = b""
    while len(stdout) + len(stderr) < _PREAMBLE_BYTES and (chunk := await channel.read()):
        if chunk[0] == "stderr":
            stderr += chunk[1]
            continue
        stdout += chunk[1]
        status, ended, rest = stdout.partition(_MARK)[2].partition(b"\0")
        if ended:
            channel.unread([("stdout", rest), ("stderr", stderr)])
            word, _, detail = status.decode(errors="replace").partition(" ")
            return StartStatus(word, detail, len(stdout) - len(rest))
    error_text = (stderr or stdout)[-300:].decode(errors="replace").strip()
    if channel.outcome is None:
        raise guest_unreachable("the connection to the guest was lost")
    if user not in (None, MOST_PRIVILEGED):
        raise ApiError("invalid_user", f"user: cannot act as {user!r}: {error_text}")
    raise ApiError("command_not_started", f"the guest's shell did not start: {error_text}")
