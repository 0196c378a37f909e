"""How the built-in server starts each command's shell: where, with what environment, and under which limits."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from traforetto.worker.agent.server.accounts import GuestAccounts
from traforetto.worker.agent.signal_tree import marking_script

_PRELUDE = "_tf_limits"


@dataclass(frozen=True)
class CommandLimits:
    """Limits that are tighter than the server's own, so that it outlives its commands and can start one more."""

    processes: int | None

    def as_script(self) -> str:
        """Build the lines with which a shell limits itself, which leaves the server free to use the quicker vfork."""
        steps = ["echo 1000 >/proc/self/oom_score_adj"]
        if self.processes is not None:
            steps.append(f"ulimit -u {self.processes} || ulimit -p {self.processes}")  # dash has only -p
        return f"{{ {'; '.join(steps)}; }} 2>/dev/null; "


@dataclass(frozen=True)
class ShellConfig:
    environment: Mapping[str, str]
    workdir: str
    limits: CommandLimits | None = None
    accounts: GuestAccounts | None = None  # None where the server cannot change users
    on_start: Callable[[], None] | None = None

    def argv(self, command: str) -> list[str]:
        prelude = self.limits.as_script() if self.limits else ""
        return ["/bin/sh", "-c", prelude + command]

    def for_one_shell(
        self, command: str, env: Mapping[str, str], mark: int
    ) -> tuple[list[str], dict[str, str]]:
        """Build the arguments and environment of a shell that limits and marks itself, and runs the command."""
        limits = self.limits.as_script() if self.limits else ""
        # On the command's own first line, so that its errors give the right line numbers.
        prelude = f"{limits}{marking_script(mark)}; unset {_PRELUDE}"
        argv = ["/bin/sh", "-c", f'eval "${_PRELUDE}"; {command}', "sh"]
        return argv, {**self.environment, **env, _PRELUDE: prelude}

    def enter_workdir(self) -> None:
        """Enter the default directory. Each command needs this, as the last may have replaced the directory."""
        with suppress(OSError):
            os.chdir(self.workdir)
