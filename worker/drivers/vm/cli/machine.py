"""One vetu or tart guest on the host: its folder, its stored login, and the processes of its VM."""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Literal

import psutil
from pydantic import BaseModel, ValidationError

from traforetto.common.subprocesses import kill_group
from traforetto.worker.drivers.vm.cli.tool import printable_tail, tool_environment
from traforetto.worker.errors import DriverError
from traforetto.worker.host.durable import put_in_place, sync_paths
from traforetto.worker.host.pid_file import PidFile

_CONSOLE_SCRIPT = str(Path(__file__).with_name("console.py"))


class LoginRecord(BaseModel):
    """How to reach a guest. It is stored once the guest has first started, and so has a disk worth keeping."""

    version: Literal[1] = 1
    address: str
    port: int
    user: str
    client_key: str
    host_public_key: str


class CliMachine:
    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.folder = folder
        self.run = PidFile(folder / "run.pid")
        self.step = PidFile(folder / "step.pid")  # the latest command of its boot
        self.namespace_pid = folder / "namespace.pid"  # there only if it runs in a network namespace
        self.suspending = folder / "suspending"
        self._console = folder / "console.log"
        self._record_file = folder / "access.json"
        self._child: int | None = None

    @property
    def running(self) -> bool:
        return self.run.live_pid() is not None

    @property
    def paused(self) -> bool:
        with suppress(psutil.Error):
            pid = self.run.live_pid()
            return pid is not None and psutil.Process(pid).status() == psutil.STATUS_STOPPED
        return False

    def set_paused(self, paused: bool) -> None:
        """Stop or continue every process of its VM."""
        if (pid := self.run.live_pid()) is not None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(pid, signal.SIGSTOP if paused else signal.SIGCONT)

    def console_tail(self) -> str:
        with suppress(FileNotFoundError):
            return printable_tail(self._console.read_bytes())
        return ""

    def login_record(self) -> LoginRecord | None:
        try:
            return LoginRecord.model_validate_json(self._record_file.read_bytes())
        except FileNotFoundError:
            return None
        except ValidationError:
            raise DriverError(f"{self._record_file} is damaged, or from a newer version") from None

    async def save(self, record: LoginRecord) -> None:
        """Store the login durably, since a guest without this file is taken to have no disk worth keeping."""
        draft = self._record_file.with_suffix(".new")
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
            file.write(record.model_dump_json())
        await put_in_place(draft, self._record_file)
        await sync_paths(*self.folder.parents[:3])

    def launch(self, command: list[str], search_path: str | None = None) -> None:
        """Start the tool's `run` in a session of its own, which outlives the worker and can be ended as a whole."""
        self._reap()
        self.suspending.unlink(missing_ok=True)
        environment = {name: value for name, value in tool_environment().items() if "_REGISTRY_" not in name}
        if search_path is not None:
            environment["PATH"] = search_path
        self._child = os.posix_spawn(
            sys.executable,
            [sys.executable, "-I", "-S", _CONSOLE_SCRIPT, str(self._console), *command],
            environment,
            file_actions=[(os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_RDWR, 0) for number in range(3)],
            setsid=True,
            setsigdef=[signal.SIGINT],
        )
        try:
            self.run.write(self._child)
        except OSError:
            kill_group(self._child)
            raise

    async def end_step(self) -> None:
        """Kill the latest command. A clone that a killed worker left would make the VM again after its removal."""
        await _kill(self.step)

    async def end_run(self) -> None:
        await _kill(self.run)
        self._reap()

    def _reap(self) -> None:
        if self._child is not None:
            with suppress(ChildProcessError):
                os.waitpid(self._child, os.WNOHANG)
            self._child = None


async def _kill(leader: PidFile) -> None:
    if (pid := leader.live_pid()) is not None:
        kill_group(pid)
        await leader.kill()
