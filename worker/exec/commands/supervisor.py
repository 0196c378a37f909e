"""What a guest's means of keeping commands must do."""

from typing import Literal, NamedTuple, Protocol

from pydantic import BaseModel

from traforetto.worker.agent.server.messages import PlainCommand
from traforetto.worker.exec.commands.input_journal import InputJournal
from traforetto.worker.exec.scripts import ScriptOutput

Missing = Literal["unstarted", "gone"]
"""It never ran, and never will; or it may have, and the guest no longer has it."""


class CommandHandle(BaseModel):
    """Stored before a command starts, and enough to find it again. A change needs a default."""

    name: str
    lane: str | None = None  # the folder of its lane, where the guest's server does not keep it
    stdout: int = 0  # where its output begins
    stderr: int = 0
    pid: int | None = None  # known once it has said that it is going ahead


class LaunchSpec(NamedTuple):
    script: str  # a `command_script`
    user: str | None = None
    terminal: tuple[int, int] | None = None  # rows and columns
    takes_input: bool = False
    timeout_seconds: float | None = None
    plain: PlainCommand | None = None  # the same as `script`, for a server that can do without


class Attachment(ScriptOutput, Protocol):
    """A command's streams, for as long as one connection lasts. Its `outcome` is set only if all has been read."""

    def stored(self, stdout: int, stderr: int) -> None:
        """The output up to these offsets is never asked for again."""

    async def feed(self, journal: InputJournal) -> None:
        """Give the command the input that it lacks, and then its end."""

    def go_without_input(self) -> None: ...

    async def resize(self, rows: int, cols: int) -> None: ...

    def request_kill(self) -> None:
        """A last resort, which needs no new process."""

    def close(self) -> None:
        """The command goes on."""


class CommandSupervisor(Protocol):
    async def keeps_terminals(self) -> bool: ...

    async def reserve(self, name: str, launch: LaunchSpec) -> CommandHandle | None:
        """None if the guest cannot keep such a command now."""

    async def launch(self, place: CommandHandle, launch: LaunchSpec) -> Attachment: ...

    async def attach(self, place: CommandHandle, stdout: int, stderr: int) -> Attachment | Missing: ...

    def release(self, place: CommandHandle, attachment: Attachment | None) -> None:
        """Nobody will ask for it again. What still runs goes on, and its output is dropped."""

    def claim(self, place: CommandHandle) -> None:
        """An earlier worker reserved this, and it is still wanted."""

    async def sweep(self) -> None:
        """Release all that the guest keeps and nobody wants."""
