"""The settings with which the built-in server starts each command's shell: its directory, environment and limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from traforetto.worker.agent.server.accounts import GuestAccounts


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
