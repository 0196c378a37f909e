"""The interface of a supervisor: the part of a guest that keeps a command running while the worker is away.

There are two. Our built-in SSH server supervises commands itself (agent_supervisor.py), and under OpenSSH a shell
script does the job (shell_supervisor.py).
"""

# ruff: noqa: B027

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from pydantic import BaseModel

from traforetto.common.api.frames import Stream
from traforetto.common.tasks import Tasks
from traforetto.worker.agent.server.messages import PlainCommand
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.ssh.channel import Channel, ExitStatus
from traforetto.worker.ssh.pool import SshPool

Missing = Literal["unstarted", "gone"]
"""Why a command cannot be attached to: it never ran and never will, or the guest has lost it."""


class CommandHandle(BaseModel):
    """What finds a command again in its guest. Workers store it, so a new field needs a default."""

    name: str
    lane: str | None = None  # under OpenSSH, the directory of its supervising shell
    stdout: int = 0  # the offset in the supervisor's stream at which the command's own output begins
    stderr: int = 0
    pid: int | None = None  # known once the guest has reported its start


class LaunchSpec(NamedTuple):
    script: str  # a `command_script`
    user: str | None = None
    terminal: tuple[int, int] | None = None  # rows and columns
    takes_input: bool = False
    timeout_seconds: float | None = None
    plain: PlainCommand | None = None  # the same as `script`, for a server that can do without


class Attachment(ABC):
    """A command's streams, for as long as one connection lasts."""

    outcome: ExitStatus | None = None  # set once all of the output has been read
    outgrew = False  # it has too much output for the shared channel, and can be attached to at once

    @abstractmethod
    async def read(self) -> tuple[Stream, bytes] | None: ...

    @abstractmethod
    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Detach, and leave the command running."""

    def stored(self, stdout: int, stderr: int) -> None:
        """Let the guest free the output up to these offsets."""

    async def feed(self, journal: InputJournal) -> None:
        """Send the input that the command lacks, and then its end."""

    def go_without_input(self) -> None:
        """End the input of a command that was given none."""

    async def resize(self, rows: int, cols: int) -> None:
        """Resize its terminal, if it has one."""

    def request_kill(self) -> None:
        """Kill the command without a new process in the guest, where that can be done. A last resort."""


class DirectAttachment(Attachment):
    """A command on one SSH session. Unless a supervisor holds it, it is lost with that session."""

    def __init__(self, channel: Channel, input_taken: int = 0) -> None:
        self.channel = channel
        self._input_taken = input_taken

    async def read(self) -> tuple[Stream, bytes] | None:
        if (chunk := await self.channel.read()) is None:
            self.outcome = self.channel.outcome
        return chunk

    def unread(self, chunks: list[tuple[Stream, bytes]]) -> None:
        self.channel.unread(chunks)

    async def feed(self, journal: InputJournal) -> None:
        if await journal.send(self.channel, self._input_taken):
            self.channel.end_input()

    def go_without_input(self) -> None:
        self.channel.end_input()

    async def resize(self, rows: int, cols: int) -> None:
        self.channel.resize(rows, cols)

    def request_kill(self) -> None:
        self.channel.send_signal("KILL")

    def close(self) -> None:
        self.channel.close()


class CommandSupervisor(ABC):
    def __init__(self, ssh: SshPool, tasks: Tasks) -> None:
        self.ssh = ssh
        self.tasks = tasks
        self._wanted: set[str] = set()  # the names that `sweep` must leave alone

    @abstractmethod
    async def warm_up(self) -> None:
        """Open, in a warm guest, what its first command or file transfer would wait for."""

    async def supports_terminals(self) -> bool:
        return True

    @abstractmethod
    async def reserve(self, name: str, launch: LaunchSpec) -> CommandHandle | None:
        """Make a handle for a new command, or return None if the guest cannot supervise it."""

    @abstractmethod
    async def launch(self, handle: CommandHandle, launch: LaunchSpec) -> Attachment: ...

    @abstractmethod
    async def attach(self, handle: CommandHandle, stdout: int, stderr: int) -> Attachment | Missing: ...

    @abstractmethod
    def release(self, handle: CommandHandle, attachment: Attachment | None) -> None:
        """Let the guest forget the command. What still runs goes on, and its output is dropped."""

    @abstractmethod
    def claim(self, handle: CommandHandle) -> None:
        """Protect a command that an earlier worker started from `sweep`."""

    @abstractmethod
    async def sweep(self) -> None:
        """Release every command in the guest that nobody has reserved or claimed."""
