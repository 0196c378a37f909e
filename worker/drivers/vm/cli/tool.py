"""Finding and running the command-line tools that manage VMs: vetu, tart and their helpers."""

import os
import pwd
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from traforetto.common.api.limits import MIB
from traforetto.common.subprocesses import run_subprocess
from traforetto.worker.errors import DriverError
from traforetto.worker.host.pid_file import PidFile

_PASSED_NAMES = (
    "PATH",
    "HOME",
    "USER",
    "LOGNAME",
    "TMPDIR",
    "DOCKER_CONFIG",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "NO_PROXY",
)
_PASSED_PREFIXES = ("VETU_", "TART_", "XDG_", "SSL_CERT_")
_SYSTEM_FOLDERS = ("/usr/sbin", "/usr/bin", "/sbin", "/bin")
_OUTPUT_BYTES = 4 * MIB
_MESSAGE_CHARACTERS = 400


class ToolError(DriverError):
    """The command ran to its end, and failed."""


class Tool:
    def __init__(self, name: str, path: Path | None, command_seconds: float) -> None:
        self.name = name
        self.command_seconds = command_seconds
        self.wanted = str(path or name)

    def find(self) -> str | None:
        found = shutil.which(self.wanted)
        return found and os.path.abspath(found)

    def find_helper(self, name: str) -> str | None:
        """Another program that this one needs: beside it, on PATH, or in the system's folders."""
        beside = [os.path.dirname(program)] if (program := self.find()) else []
        folders = [*beside, *os.get_exec_path(), *_SYSTEM_FOLDERS]
        found = shutil.which(name, path=os.pathsep.join(folders))
        return found and os.path.abspath(found)

    def command_line(self, *words: str) -> list[str]:
        if (program := self.find()) is None:
            raise DriverError(f"there is no program {self.wanted}")
        return [program, *words]

    async def run(
        self,
        *words: str,
        seconds: float | None = None,
        pid_file: PidFile | None = None,
        prefix: Sequence[str] = (),
        stdin: int = subprocess.DEVNULL,
    ) -> str:
        """Run a command and return its output. With `pid_file`, a later worker can end it if this one is killed.

        `prefix` is a command that runs this one, such as `nsenter`.
        """
        seconds = seconds or self.command_seconds
        try:
            done = await run_subprocess(
                [*prefix, *self.command_line(*words)],
                env=tool_environment(),
                stdin=stdin,
                timeout=seconds,
                max_bytes=_OUTPUT_BYTES,
                truncate=True,
                on_start=pid_file.write if pid_file else None,
            )
        except TimeoutError:
            raise DriverError(
                f"`{self.name} {words[0]}` did not end in {seconds:g} s, and was killed"
            ) from None
        if done.returncode != 0:
            message = printable_tail(done.stderr or done.stdout) or f"exit code {done.returncode}"
            raise ToolError(f"`{self.name} {words[0]}` failed: {message}")
        return done.stdout.decode(errors="replace").strip()


def tool_environment() -> dict[str, str]:
    """What the tools need of the worker's environment, and none of its secrets."""
    passed = {
        name: value
        for name, value in os.environ.items()
        if name.upper() in _PASSED_NAMES or name.startswith(_PASSED_PREFIXES)
    }
    # systemd sets no HOME for a unit with no user, and vetu does not look for the account's own.
    if not passed.get("HOME"):
        with suppress(KeyError):
            passed["HOME"] = pwd.getpwuid(os.geteuid()).pw_dir
    return passed


def home_of(name: str) -> Path:
    """Where vetu or tart keeps its VMs and images."""
    environment = tool_environment()
    return Path(environment.get(f"{name.upper()}_HOME") or f"{environment.get('HOME', '')}/.{name}")


def printable_tail(output: bytes) -> str:
    """The end of some output, as one line that is safe to show."""
    text = output[-4 * _MESSAGE_CHARACTERS :].decode(errors="replace")
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())[-_MESSAGE_CHARACTERS:]
