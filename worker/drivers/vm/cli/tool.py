"""One command of a hypervisor's CLI, which never outlives the call that made it."""

import asyncio
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from traforetto.common.api.limits import MIB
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
_REAP_SECONDS = 5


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
        """Its output. With `pid_file`, a later worker can end the command if this one is killed.

        `prefix` is a command that runs this one, such as `nsenter`.
        """
        seconds = seconds or self.command_seconds
        # Files, not pipes: a child that the command leaves behind cannot hold the answer up.
        with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
            process = subprocess.Popen(
                [*prefix, *self.command_line(*words)],
                env=tool_environment(),
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
            try:
                if pid_file is not None:
                    pid_file.write(process.pid)
                if not await _ends(process, seconds):
                    raise DriverError(
                        f"`{self.name} {words[0]}` did not end in {seconds:g} s, and was killed"
                    )
            finally:
                if process.returncode is None:
                    kill_group(process.pid)
                    await _ends(process, _REAP_SECONDS)
            if process.returncode != 0:
                said = last_words(_tail(stderr) or _tail(stdout)) or f"exit code {process.returncode}"
                raise ToolError(f"`{self.name} {words[0]}` failed: {said}")
            return _tail(stdout).decode(errors="replace").strip()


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


def kill_group(leader: int) -> None:
    # macOS refuses, rather than ignores, a group that holds only zombies.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def last_words(output: bytes) -> str:
    """The end of some output, as one line that is safe to show."""
    text = output[-4 * _MESSAGE_CHARACTERS :].decode(errors="replace")
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())[-_MESSAGE_CHARACTERS:]


async def _ends(process: subprocess.Popen[bytes], seconds: float) -> bool:
    now = asyncio.get_running_loop().time
    deadline, pause = now() + seconds, 0.005
    while process.poll() is None:
        if now() > deadline:
            return False
        await asyncio.sleep(pause)
        pause = min(pause * 1.3, 0.2)
    return True


def _tail(file: IO[bytes]) -> bytes:
    file.seek(max(file.seek(0, os.SEEK_END) - _OUTPUT_BYTES, 0))
    return file.read(_OUTPUT_BYTES)
